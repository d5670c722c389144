# Lints all R code. tmvn must be installed, since the linter looks names up in it.

# Tests call testthat and the helpers without a prefix, so the linter has to find them too.
library(testthat)
library(tmvn)
invisible(source_test_helpers("tests/testthat", env = globalenv()))

folders <- c("R", "tests", "bench", "tools", "vignettes", "inst")
files <- list.files(folders, "\\.(R|Rmd)$", recursive = TRUE, full.names = TRUE)
lints <- unlist(lapply(files, lintr::lint), recursive = FALSE)
for (lint in lints) print(lint)
cat(length(lints), "lints in", length(files), "files\n")
quit(status = as.integer(length(lints) > 0))
