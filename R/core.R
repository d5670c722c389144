# The one call into Rust. The core returns its failures as data, because an R error would skip its destructors.

run_core <- function(request, callback = NULL) {
  if (request$show_progress) {
    bar <- new_progress_bar()
    # On an interrupt R calls this hook and then starts a new line, after which the bar could not be reached.
    previous <- options(interrupt = function() {
      bar$clear()
      if (is.function(previous$interrupt)) previous$interrupt()
    })
    on.exit({
      options(previous)
      bar$clear()
    })
    request$progress <- bar$draw
  }
  # An error that R raises while the core polls, as for a time limit, is held until the core has stopped.
  held <- NULL
  request$keep_error <- function(error) {
    held <<- error
    invokeRestart("abort")
  }
  result <- .Call(wrap__tmvn_run, request)
  if (!is.null(held)) stop(held)
  relay_callbacks(request$matrix, callback)
  if (is.null(result$failure)) {
    return(result)
  }
  if (!is.null(result[["box"]])) raise_row_failure(result, request, callback)
  filled <- fill_triangle(request, result$failure)
  if (is.null(filled)) raise_failure(result, request, callback) else run_core(filled, callback)
}

new_progress_bar <- function() {
  width <- 30L
  shown <- 0L
  list(
    # An interrupt that arrived while drawing would be lost, so it is held for the core's own poll.
    draw = function(fraction) {
      suspendInterrupts({
        fraction <- min(max(fraction, 0, na.rm = TRUE), 1)
        done <- floor(fraction * width)
        line <- sprintf("tmvn [%s%s] %3.0f%%", strrep("=", done), strrep(" ", width - done), 100 * fraction)
        shown <<- nchar(line)
        cat("\r", line, sep = "", file = stderr())
      })
    },
    clear = function() {
      if (shown > 0L) cat("\r", strrep(" ", shown), "\r", sep = "", file = stderr())
      shown <<- 0L
    }
  )
}

# The core's poll consumed the interrupt. These are the two steps that R itself takes on one: offer it to the
# handlers, then return to the top level.
signal_interrupt <- function() {
  signalCondition(structure(list(), class = c("interrupt", "condition")))
  invokeRestart("abort")
}

# Dense algebra on a design matrix. R's own is many times slower unless it has a tuned BLAS.
run_algebra <- function(task, x, ...) {
  matrix <- list(kind = "dense", n = 0, values = numeric())
  rows <- as.double(nrow(x))
  run_core(list(task = task, matrix = matrix, x = x, rows = rows, ..., threads = 1, show_progress = FALSE))
}

# An upper triangle R with R'R = x'x, from the QR factorisation.
triangular_root <- function(x) {
  matrix(if (length(x) > 0L) run_algebra("root", x)$values else 0, ncol(x), ncol(x), dimnames = list(NULL, colnames(x)))
}

matrix_product <- function(x, y) {
  matrix(if (length(x) > 0L) run_algebra("product", x, y = y)$values else 0, nrow(x), ncol(y))
}
