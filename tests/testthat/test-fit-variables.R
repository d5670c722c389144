test_that("SPSS's missing codes are missing in every role", {
  skip_if_not_installed("haven")
  coded <- function(x, at) haven::labelled_spss(replace(x, at, -99), c(refused = -99), na_values = -99)
  clean <- transform(huron_table(), x = sin(year), o = cos(year), id = year %/% 10)
  spss <- clean
  holes <- c(level = 5, x = 20, o = 31, year = 44, id = 60)
  for (name in names(holes)) {
    spss[[name]] <- coded(clean[[name]], holes[[name]])
    clean[holes[[name]], name] <- NA
  }
  spss$x <- haven::labelled_spss(replace(clean$x, 20, 98), na_range = c(97, 99))
  fitting <- function(data) tmvn_fit(cbind(level, level) ~ I(x^2), data, cov_arma(time = ~ year | id), offset = o)
  fit <- fitting(spss)
  expect_identical(nobs(fit), 93L)
  expect_identical(coef(fit, "all"), coef(fitting(clean), "all"))
  expect_identical(predict(fit, spss[18:22, ]), predict(fit, clean[18:22, ]))
  level <- spss$level
  expect_close(coef(tmvn_fit(level ~ 1)), mean(clean$level, na.rm = TRUE), 1e-8)
  expect_identical(as_numbers(coded(1:3 + 0, 2), "x"), c(1, NA, 3))
  spss$side <- haven::labelled_spss(replace(rep(1:2, 49), 9, 9L), c(a = 1L, b = 2L, none = 9L), na_values = 9L)
  expect_named(coef(tmvn_fit(level ~ haven::as_factor(side), spss)), c("(Intercept)", "haven::as_factor(side)b"))
})

test_that("integer64 is read as its numbers in every role", {
  skip_if_not_installed("bit64")
  plain <- with(mtcars, data.frame(carb, hp, gear, n = carb + cyl, t = 1:32))
  long <- plain
  long[] <- lapply(plain, bit64::as.integer64)
  same <- function(fitting) {
    fit <- fitting(long)
    expect_identical(coef(fit, "all"), coef(fitting(plain), "all"))
    expect_identical(predict(fit, long[1:3, ], "response"), predict(fit, plain[1:3, ], "response"))
  }
  same(function(data) tmvn_fit(cbind(hp, hp + n) ~ poly(carb, 2), data, cov_arma(time = ~t), offset = gear))
  same(function(data) tmvn_fit(carb ~ hp + offset(log(n)), data, family = poisson))
  same(function(data) tmvn_fit(carb / n ~ hp, data, family = binomial, weights = n))
  expect_same_fit(tmvn_fit(long$carb ~ long$hp), lm(carb ~ hp, plain))
})

test_that("ids are told apart by value, whatever their type or length", {
  skip_if_not_installed("bit64")
  rails <- data.frame(y = c(55, 53, 54, 26, 37, 32, 78, 91, 85, 92, 100, 96), k = rep(0:3, each = 3))
  fitting <- function(id, groups = ~ 1 | id) tmvn_fit(y ~ 1, `$<-`(rails, "id", id), cov_exchangeable(groups))
  at <- function(fit, id) unname(predict(fit, list2DF(list(id = id))))
  want <- at(fitting(rails$k), 0)
  expect_lt(want, 56)
  for (id in list(100000L + rails$k, 1e5 + rails$k, factor(1e5 + rails$k), paste0("010000", rails$k))) {
    for (new in list(100000, 100000L, bit64::as.integer64(100000))) expect_close(at(fitting(id), new), want)
  }
  expect_close(at(fitting(100000L + rails$k, ~ 1 | factor(id)), 1e5), want)
  expect_close(at(fitting(1e5 + rails$k), c("100000", "new")), c(want, mean(rails$y)), 1e-6)
  expect_close(at(fitting(1e15 + rails$k), "1000000000000000"), want)
  expect_close(at(fitting(1e15 + rails$k, ~ 1 | factor(id)), 1e15), want)
  huge <- bit64::as.integer64("123456789012345670") + rails$k
  expect_close(c(at(fitting(huge), huge[1]), at(fitting(huge), "123456789012345670")), c(want, want))
  expect_close(at(fitting(as.Date("2020-01-01") + rails$k), as.POSIXct("2020-01-01", "Asia/Tokyo")), want)
  expect_warning(fitting(1e18 + 1024 * rails$k), "may have merged", class = "tmvn_warning")
  rails[c("a", "b")] <- list(c("1:2", "1", "3", "4")[rails$k + 1], c("3", "2:3", "1", "1")[rails$k + 1])
  expect_identical(logLik(fitting(0, ~ 1 | a + b)), logLik(fitting(rails$k)))
})

test_that("rows that are left out are not checked, and levels are as in glm()", {
  expect_same_fit(
    tmvn_fit(log(speed - 4) ~ dist, cars, subset = speed > 4), lm(log(speed - 4) ~ dist, cars, subset = speed > 4)
  )
  bad <- transform(mtcars, carb = replace(carb, 1:2, -9), wt = replace(wt, 2, NA), t = c(Inf, 2:32))
  other <- glm(carb ~ wt, poisson, bad, subset = -1)
  expect_same_fit(tmvn_fit(carb ~ wt, bad, family = poisson, subset = -1), other)
  expect_identical(nobs(tmvn_fit(mpg ~ 1, bad, cov_arma(time = ~t), subset = -1)), 31L)
  expect_refusal(tmvn_fit(mpg ~ 1, bad, cov_arma(time = ~t)), "`t` in `covariance` has an infinite")
  other <- glm(Species ~ Sepal.Length, binomial, iris[51:150, ])
  expect_same_fit(tmvn_fit(Species ~ Sepal.Length, iris[51:150, ], family = binomial), other)
  expect_same_fit(tmvn_fit(Species ~ Sepal.Length, iris, family = binomial, subset = Species != "setosa"), other)
  air <- transform(airquality, sun = addNA(cut(Solar.R, c(-9, 0, 200, 400))))
  fit <- tmvn_fit(Temp ~ sun, air)
  expect_same_fit(fit, lm(Temp ~ sun, air))
  expect_equal(predict(fit, air[3:6, ]), predict(lm(Temp ~ sun, air), air[3:6, ]), tolerance = 1e-6)
  expect_same_fit(tmvn_fit(Ozone ~ Wind, air, na.action = NULL), lm(Ozone ~ Wind, air))
})

test_that("terms with a special meaning elsewhere are refused by name", {
  terms <- c(
    "cluster(cyl)", "survival::cluster(cyl)", "strata(cyl)", "frailty(cyl)", "frailty.gamma(cyl)", "pspline(hp)",
    "s(hp)", "mgcv::te(hp, qsec)", "(1 | cyl)", "(hp || cyl)", "hp:strata(cyl)", "hp | cyl"
  )
  for (term in terms) expect_refusal(tmvn_fit(reformulate(c("wt", term), "mpg"), mtcars), "has the term `")
  expect_refusal(tmvn_fit(mpg ~ (1 | cyl), mtcars), "`1 \\| cyl`.*cov_exchangeable")
  expect_same_fit(tmvn_fit(mpg ~ I(am | vs), mtcars), lm(mpg ~ I(am | vs), mtcars))
  s <- function(x) x / 100
  expect_same_fit(tmvn_fit(mpg ~ s(hp), mtcars), lm(mpg ~ s(hp), mtcars))
})

test_that("a huge bound gives the fit of an open one", {
  huron <- huron_table(578)
  huron[3, c("lower", "upper")] <- c(-Inf, Inf)
  huron$upper[huron$level > 581] <- Inf
  fit <- tmvn_fit(cbind(lower, upper) ~ 1, huron, cov_arma(1))
  capped <- function(size) update(fit, data = transform(huron, lower = pmax(lower, -size), upper = pmin(upper, size)))
  for (size in c(1e9, 1e15, 1e99, .Machine$double.xmax)) expect_identical(coef(capped(size), "all"), coef(fit, "all"))
  for (size in c(9999, 999999)) expect_same_fit(capped(size), fit)
  expect_refusal(tmvn_fit(cbind(-1e15, mpg) ~ wt, mtcars), "censored from the same side")
  large <- tmvn_fit(cbind(1e18 * mpg, 1e18 * (mpg + 1)) ~ wt, mtcars)
  expect_relative(coef(large) / 1e18, coef(tmvn_fit(cbind(mpg, mpg + 1) ~ wt, mtcars)), 1e-5)
})
