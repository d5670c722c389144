# Which classes may be stripped. Many objects are numbers underneath without being those numbers: a `Surv` has a column
# of codes, a `corAR1` is a transformed parameter and an `integer64` is raw bits. So only classes listed here are read.

# These say nothing of an object's meaning, so any class beside them decides.
neutral_classes <- c("AsIs", "noquote", "labelled", "matrix", "array", "numeric", "double", "integer")

# Objects of these classes, and of their subclasses, mean what as.double() makes of them.
numeric_classes <- c(
  "ts", "zoo", "timeSeries", "irts", "pseries", "mcmc", # series
  "table", "ftable", "by", "summaryDefault", "logLik", "tukeysmooth", "svystat", "svrepstat", "svyvar", # summaries
  "loadings", "poly", "basis", "model.matrix", "VarCov", "lavaan.matrix", "lavaan.vector", "psych", # parts of models
  "shrinkage", "easycormatrix", # estimates of covariances
  "integer64", "fractions", "haven_labelled", "impute", "pillar_num" # ways to store a number
)

# The class of a numeric object that keeps it from being read, or NULL.
unknown_class <- function(x, arg) {
  if (inherits(x, "integer64")) need_package("bit64", x, arg)
  if (inherits(x, "units") && is.null(unit_of(x, arg))) {
    return(NULL)
  }
  own <- setdiff(class(x), neutral_classes)
  # zoo sets aside the class of its contents, and as.double() then ignores it.
  hidden <- setdiff(attr(x, "oclass"), c(neutral_classes, "ts", "table"))
  if (length(own) && !any(own %in% numeric_classes)) own[1L] else if (length(hidden)) hidden[1L]
}

# Even a units object without a dimension cannot be compared with a plain number.
acts_as_number <- function(x) {
  !inherits(x, "units") && is.null(unknown_class(x, "x"))
}

check_class <- function(x, arg) {
  unknown <- unknown_class(x, arg)
  if (!is.null(unknown)) {
    abort("`", arg, "` is of class ", unknown, ", which tmvn cannot read as numbers. ", class_remedy(x))
  }
}

# SPSS marks a missing value with a code such as -99, which haven keeps beside a list or a range of those codes.
without_missing_codes <- function(x) {
  if (!inherits(x, "haven_labelled_spss")) {
    return(x)
  }
  values <- unclass(x)
  range <- attr(x, "na_range")
  coded <- values %in% attr(x, "na_values")
  if (!is.null(range)) coded <- coded | values >= range[1L] & values <= range[2L]
  `oldClass<-`(replace(values, which(coded), NA), oldClass(x))
}

class_remedy <- function(x) {
  if (inherits(x, "Surv")) {
    "Give the ends of its intervals as `lower` and `upper`, with -Inf or Inf on a censored side."
  } else if (inherits(x, "corStruct")) {
    "Give nlme::corMatrix() of it, or a spec such as spec_arma()."
  } else if (inherits(x, "pdMat")) {
    "Give as.matrix() of it."
  } else if (inherits(x, "units") || is_span(x)) {
    "Convert it to the unit of the other arguments, and give the plain numbers."
  } else {
    "If the numbers that it stores are the ones meant, give unclass(x)."
  }
}
