# Runs the R tests against the installed package, and ends with their count.
#   Rscript tools/run-tests.R [PATTERN]      only the files whose names match

Sys.setenv(NOT_CRAN = "true")
pattern <- commandArgs(TRUE)
results <- as.data.frame(testthat::test_dir(
  "tests/testthat",
  filter = if (length(pattern)) pattern[1], package = "tmvn", load_package = "installed",
  reporter = "summary", stop_on_failure = FALSE
))

# A warning that no test expects is a failure too.
failed <- results$failed > 0 | results$error | results$warning > 0
skipped <- results$skipped & !failed
cat(sprintf(
  "%d passed, %d failed%s\n", sum(!failed & !skipped), sum(failed),
  if (any(skipped)) sprintf(", %d skipped", sum(skipped)) else ""
))
quit(status = as.integer(any(failed)))
