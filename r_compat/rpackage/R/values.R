# R's values as Python's, and back. r_compat/embedded/values.py is the other half.

bundle <- function(items) {
  list(kind = "list", names = utf8(names(items)), items = unname(items))
}

# A named list that is to be a mapping in Python, and not a frame.
mapping <- function(x, name) {
  if (is.null(x)) return(NULL)
  if (length(x) && (is.null(names(x)) || !all(nzchar(names(x))) || anyDuplicated(names(x)))) {
    fail(name, " must be a list in which each item has a name of its own.")
  }
  structure(as.list(x), class = "pysor_mapping")
}

utf8 <- function(text) {
  text <- as.character(text)
  # enc2utf8() would spoil UTF-8 that was read in the C locale.
  native <- Encoding(text) == "latin1" | !validUTF8(text)
  text[native] <- enc2utf8(text[native])
  iconv(text, "UTF-8", "UTF-8", sub = "byte")
}

doubles <- function(bytes) readBin(bytes, "double", length(bytes) / 8)

for_python <- function(x) {
  if (is.null(x)) return(NULL)
  if (is.function(x)) return(callback(x))
  if (inherits(x, "pysor_mapping")) return(bundle(lapply(unclass(x), for_python)))
  if (!is.list(x) || inherits(x, "POSIXlt")) return(column_for_python(x))
  x <- plain_frame(x, "A list")
  list(kind = "frame", names = utf8(names(x)), columns = unname(lapply(x, column_for_python)),
       rows = column_for_python(attr(x, "row.names")))
}

column_for_python <- function(x) {
  sent <- function(kind, numbers, ...) list(kind = kind, bytes = writeBin(as.double(numbers), raw()), ...)
  if (inherits(x, "pysor_date")) return(sent("date", unclass(x)))
  if (inherits(x, "pysor_duration")) return(sent("duration", unclass(x)))
  if (inherits(x, "POSIXlt")) x <- as.POSIXct(x)
  if (inherits(x, "integer64")) x <- from_integer64(x)
  if (is.factor(x)) {
    levels <- make.unique(utf8(paste(levels(x))))
    return(sent(if (is.ordered(x)) "ordered" else "factor", unclass(x), levels = levels,
                na_level = levels[is.na(levels(x))]))
  }
  # No model can use such a column, but whether it is missing bears on SOR's departures.
  if (!typeof(x) %in% c("logical", "integer", "double", "character") || (is.character(x) && NCOL(x) > 1)) {
    return(sent("text", ifelse(rowSums(as.matrix(is.na(x))) > 0, NA, 1), levels = "(neither numbers nor text)"))
  }
  x <- unclass(declared_missing(x))
  if (NCOL(x) > 1) return(sent("matrix", x, names = utf8(if (is.null(colnames(x))) seq_len(ncol(x)) else colnames(x))))
  if (!is.character(x)) return(sent(typeof(x), x))
  levels <- unique(x[!is.na(x)])
  sent("text", match(x, levels), levels = utf8(levels))
}

from_integer64 <- function(x) {
  if (!requireNamespace("bit64", quietly = TRUE)) fail("The data has a column of 64-bit integers. Install bit64.")
  digits <- as.character(x)
  numbers <- as.double(digits)
  if (any(abs(numbers) >= 2^53, na.rm = TRUE)) digits else numbers
}

# haven keeps SPSS's declared missing values as ordinary numbers, and names them in two attributes.
declared_missing <- function(x) {
  if (!inherits(x, "haven_labelled_spss")) return(x)
  codes <- unclass(x)
  span <- attr(x, "na_range")
  codes[codes %in% attr(x, "na_values")] <- NA
  if (!is.null(span)) codes[which(codes >= span[1] & codes <= span[2])] <- NA
  structure(codes, class = class(x))
}

# A tibble, a data.table or a list as a base data frame, whose indexing the rest of the package relies on.
plain_frame <- function(data, what) {
  if (!is.list(data)) fail(what, " must be a data frame, not ", class(data)[1], ".")
  sizes <- unique(vapply(data, NROW, 1))
  if (length(sizes) > 1 || (length(data) && is.null(names(data)))) {
    fail(what, " must have named columns that are all of one length.")
  }
  rows <- if (is.data.frame(data)) attr(data, "row.names") else seq_len(sum(sizes))
  structure(lapply(data, plain_column), row.names = rows, class = "data.frame")
}

plain_column <- function(x) if (inherits(x, "integer64")) from_integer64(x) else declared_missing(x)

# factor() and as.character() write 100000 as "1e+05". If only one frame has its ids as text, the cohort's are made to match.
with_ids_as_in <- function(data, cohort, id) {
  in_data <- data[[id]]
  in_cohort <- cohort[[id]]
  if (is.null(in_data) || is.null(in_cohort) || is.numeric(in_data) == is.numeric(in_cohort)) return(cohort)
  labels <- as.character(if (is.numeric(in_data)) in_cohort else in_data)
  # From 1e+15 on, R rounds, so that one label can stand for several ids.
  powers <- unique(grep("^[1-9]([.][0-9]+)?e[+](0[0-9]|1[0-4])$", labels, value = TRUE))
  if (!length(powers)) return(cohort)
  digits <- function(numbers) ifelse(is.na(numbers), NA, sprintf("%.16g", as.double(unclass(numbers))))
  respelt <- function(text, from, to) ifelse(text %in% from, to[match(text, from)], text)
  cohort[[id]] <- if (is.numeric(in_data)) {
    respelt(labels, powers, digits(powers))
  } else {
    respelt(digits(in_cohort), digits(powers), powers)
  }
  cohort
}

# data.table changes vectors in place, even those that a data frame or a fit shares with it.
own_copy <- function(x) {
  if (!length(x) || isS4(x) || !(is.atomic(x) || is.data.frame(x))) return(x)
  copy <- if (is.atomic(x)) .subset(x, TRUE) else lapply(x, own_copy)
  attributes(copy) <- lapply(attributes(x), function(attribute) if (is.character(attribute)) attribute[TRUE] else attribute)
  copy
}

from_python <- function(sent) {
  switch(sent$kind,
    double = doubles(sent$bytes),
    logical = doubles(sent$bytes) == 1,
    raw = sent$bytes,
    none = NULL,
    text = replace(as.character(unlist(sent$cells)), doubles(sent$missing) == 1, NA),
    object = sent$object,
    list = setNames(lapply(sent$items, from_python), unlist(sent$names)),
    frame = list2DF(setNames(lapply(sent$columns, from_python), unlist(sent$names)))
  )
}
