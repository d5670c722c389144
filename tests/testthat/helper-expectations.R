# Each value is within tol * max(1, |want|) of the wanted one.
expect_close <- function(got, want, tol = 2e-10) {
  got <- as.numeric(got)
  close <- length(got) == length(want) &&
    isTRUE(all(got == want | (is.finite(want) & abs(got - want) <= tol * pmax(1, abs(want)))))
  expect(close, paste("got", show_digits(got), "but wanted", show_digits(want)))
}

# A log probability whose own bound is at most `error`, and covers a reference that has standard error `se`.
expect_covers <- function(got, want, error, se = 0) {
  bound <- attr(got, "error")
  covers <- isTRUE(bound <= error && abs(got - want) <= 1.3 * bound + 3 * se + 1e-9 * max(1, abs(want)))
  expect(covers, paste(
    "got", show_digits(got), "+-", show_digits(bound), "but wanted", show_digits(want), "with a bound under", error
  ))
}

# Two estimates differ by no more than `slack` times their errors, and rounding.
expect_agree <- function(a, b, slack = 1, label = "") {
  allowed <- slack * (error_of(a) + error_of(b)) + 1e-13 * pmax(1, abs(a))
  agree <- isTRUE(all(a == b | allowed == Inf | abs(a - b) <= allowed))
  expect(agree, paste(
    label, show_digits(a), "+-", show_digits(error_of(a)), "against", show_digits(b), "+-", show_digits(error_of(b))
  ))
}

error_of <- function(x) {
  if (is.null(attr(x, "error"))) 0 else attr(x, "error")
}

show_digits <- function(x) {
  paste(sprintf("%.15g", head(x, 6)), collapse = " ")
}

expect_refusal <- function(call, pattern) {
  expect_error(call, pattern, class = "tmvn_error")
}

# Prints the message of the package's own error or warning, for a snapshot. Any other condition fails the test.
said <- function(call) {
  writeLines(tryCatch(
    {
      call
      "(nothing)"
    },
    tmvn_error = function(error) paste("Error:", conditionMessage(error)),
    tmvn_warning = function(warning) paste("Warning:", conditionMessage(warning))
  ))
}

quietly <- function(call) {
  suppressWarnings(call, classes = "tmvn_warning")
}
