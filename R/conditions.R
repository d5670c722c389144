# The only two ways in which the package complains. Their arguments are pasted, never read as a format.

abort <- function(..., parent = NULL, class = NULL) {
  stop(errorCondition(paste0(...), parent = parent, class = c(class, "tmvn_error")))
}

warn <- function(...) {
  warning(warningCondition(paste0(...), class = "tmvn_warning"))
}

# What a value is, for the end of a sentence such as "must be a number, not ...".
describe <- function(x) {
  if (is.null(x)) {
    "NULL"
  } else if (is.function(x)) {
    "a function"
  } else if (is.factor(x)) {
    "a factor"
  } else if (is.object(x) || !is.atomic(x)) {
    paste("an object of class", class(x)[1L])
  } else if (is.array(x)) {
    paste("a", paste(dim(x), collapse = " by "), mode(x), class(x)[1L])
  } else if (length(x) != 1L) {
    paste("a", mode(x), "vector of length", show_count(length(x)))
  } else if (is.character(x)) {
    encodeString(x, quote = "\"")
  } else {
    show_number(x)
  }
}

# Options such as `digits` and `scipen` must not change a message.
show_number <- function(x, digits = 15L) {
  format(unname(x), digits = digits, scientific = 0L, decimal.mark = ".")
}

show_count <- function(x) {
  format(x, big.mark = ",", scientific = x >= 1e16, trim = TRUE, decimal.mark = ".")
}

# "position 3" of a vector, or "row 2, column 1" of a matrix.
show_position <- function(x, at) {
  if (!is.matrix(x)) {
    return(paste("position", show_count(at)))
  }
  cell <- arrayInd(at, dim(x))
  show_cell(cell[1L], cell[2L])
}

show_cell <- function(row, column) {
  paste0("row ", show_count(row), ", column ", show_count(column))
}
