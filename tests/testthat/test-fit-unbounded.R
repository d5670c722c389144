noisy_line <- function() {
  data.frame(x = 1:50, y = seeded_errors(as.matrix(spec_exponential(1:50, 8, 2, 1)), seed = 2))
}

test_that("intervals that a plane passes through have no maximum", {
  x <- 1:6
  lower <- x - c(1, 0.5, 2, 1, 0.7, 1)
  upper <- x + c(0.5, 1, 1, 2, 1, 0.6)
  has_one <- function(formula) {
    has_plane(new_model(formula, NULL, as_cov(NULL), as_family("gaussian"), list(), "na.omit", NULL))
  }
  expect_true(has_one(cbind(lower, upper) ~ x))
  expect_true(has_one(cbind(1e9 + lower, 1e9 + upper) ~ x))
  expect_true(has_one(cbind(replace(lower, 1:2, c(-1e15, -Inf)), replace(upper, 4, Inf)) ~ x))
  expect_true(has_one(cbind(replace(lower, 1:3, 1:3), replace(upper, 1:3, 1:3)) ~ x))
  expect_true(has_one(cbind(replace(lower, 2, 2), replace(upper, 2, 2)) ~ x))
  expect_true(has_one(cbind(c(0, 0, 1), c(1, 1, 2)) ~ 1))
  expect_false(has_one(cbind(c(0, 0, 1.001), c(1, 1, 2)) ~ 1))
  expect_false(has_one(cbind(c(-1e15, 0, 1.001), c(1, 1, 2)) ~ 1))
  expect_false(has_one(cbind(lower, upper) ~ 1))
  expect_false(has_one(cbind(replace(lower, 1:3, c(1, 2.001, 3)), replace(upper, 1:3, c(1, 2.001, 3))) ~ x))
})

test_that("a row entered twice is named", {
  line <- noisy_line()
  expect_warning(tmvn_fit(y ~ 1, line[c(1:50, 7), ], cov_exponential(~x)), "Rows 7 and 51.*local maximum")
  twice <- data.frame(id = rep(1:10, 2), y = line$y[1:10])
  said <- capture_warnings(tmvn_fit(y ~ 1, twice, cov_exchangeable(~ 1 | id)))
  expect_match(said[1], "Rows 1 and 11, .*`rho` goes to 1.*mean nothing")
})

test_that("ties that leave the likelihood bounded raise no alarm", {
  line <- noisy_line()
  expect_no_warning(tmvn_fit(y ~ 1, rbind(line, line[7, ], c(9, 0)), cov_exponential(~x)))
  expect_no_warning(tmvn_fit(y ~ 1, line[c(1:50, 7), ], cov_exponential(~x, nugget = 1)))
  censored <- transform(line, lower = y, upper = y)[c(1:50, 7, 7), ]
  censored[52, c("lower", "upper")] <- c(-Inf, line$y[7] - 1)
  expect_no_warning(tmvn_fit(cbind(lower, upper) ~ 1, censored, cov_exponential(~x)))
  expect_no_warning(tmvn_fit(extra ~ 1, sleep[c(1:20, 1), ], cov_exchangeable(~ 1 | ID)))
})

test_that("a singular matrix is put down to its cause", {
  line <- noisy_line()
  line$x[9] <- 8.01
  values <- list(cov = c(variance = 1, range = 5, nugget = 0))
  model <- suppressWarnings(tmvn_fit(y ~ 1, line, cov_exponential(~x)))$model
  expect_match(singular_cause(model, values), "no noise.*rows 8 and 9.*Fix `nugget`")
  model <- suppressWarnings(tmvn_fit(y ~ 1, line[c(1:50, 7), ], cov_exponential(~x)))$model
  expect_match(singular_cause(model, values), "Rows 7 and 51")
})
