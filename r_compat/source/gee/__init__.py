"""IPW, calibrated and naive fits as R scripts for the packages survey and geepack."""
