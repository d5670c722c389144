test_that("spatial weights are matched to the data by name", {
  skip_if_not_installed("Matrix")
  names <- paste0("r", 1:40)
  weights <- `dimnames<-`((abs(outer(1:40, 1:40, "-")) == 1) / 2, list(names, names))
  path <- data.frame(y = huron_table()$level[1:40] - 579, x = sin(1:40), row.names = names)
  fitting <- function(data, weights) tmvn_fit(y ~ x, data, cov_sar(weights, lag = TRUE))
  want <- fitting(path, unname(weights))
  sorted <- path[sort(names), ]
  expect_same_fit(fitting(sorted, weights), want)
  expect_same_fit(fitting(data.frame(sorted, region = sort(names), row.names = NULL), weights), want)
  expect_same_fit(fitting(path, weights[, sort(names)]), want)
  expect_close(predict(fitting(sorted, weights), sorted)[names], predict(want, path), 1e-6)
  expect_warning(predict(want, sorted), "in another order", class = "tmvn_warning")
  counted <- `row.names<-`(path, NULL)[order(names), ]
  expect_warning(fitting(counted, `dimnames<-`(weights, list(1:40, 1:40))), "by position", class = "tmvn_warning")
})

test_that("fixed variances and correlations are matched to the visits by name", {
  visits <- c("2", "6", "10")
  data <- data.frame(y = huron_table()$level[1:60], visit = visits, id = rep(1:20, each = 3))
  rho <- matrix(c(1, 0.7, 0.2, 0.7, 1, 0.4, 0.2, 0.4, 1), 3, dimnames = list(visits, visits))
  variance <- stats::setNames(1:3, visits)
  fitting <- function(...) coef(tmvn_fit(y ~ 1, data, cov_unstructured(~ visit | id, ...)), "all")
  want <- fitting(1:3, unname(rho))
  expect_close(want[c("variance[10]", "rho[2,6]", "rho[6,10]")], c(3, 0.7, 0.4))
  expect_identical(fitting(variance[3:1], rho[c(2, 3, 1), c(2, 3, 1)]), want)
  expect_warning(fitting(c(a = 1, b = 2, c = 3)), "in the order 2, 6, 10", class = "tmvn_warning")
  data$visit <- c("pre", "mid", "post")
  expect_warning(fitting(1:3), "in the order mid, post, pre", class = "tmvn_warning")
})

test_that("trials that name the rows in another order are doubted", {
  trials <- stats::setNames(rep(1:2, 16), sort(row.names(mtcars)))
  expect_warning(tmvn_fit(am ~ 1, mtcars, family = binomial, weights = trials), "by position", class = "tmvn_warning")
})
