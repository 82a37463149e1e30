"""What a fit offers: tables, inference, prediction, checks and plots."""
