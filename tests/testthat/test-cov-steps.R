test_that("text and evenly spaced times give the series that their steps do", {
  steps <- setdiff(1:110, 4:15 * 7)
  fitting <- function(t) tmvn_fit(level ~ 1, `$<-`(huron_table(), "t", t[steps]), cov_arma(1, 1, time = ~t))
  ahead <- function(fit, t) predict(fit, list2DF(list(t = t[c(28, 111, 400)])))
  want <- fitting(1:400)
  every <- function(by, from = "2021-02-01 09:00") seq(as.POSIXct(from, "Europe/London"), by = by, length.out = 400)
  days <- as.Date("2021-02-01") + 0:399
  times <- list(
    as.character(1:400), format(days), format(days[1] + 7 * 0:399), as.POSIXct(days), every("DSTday"), every("day"),
    every("hour", "2021-10-29"), every("hour", "2021-03-26"), every(0.1), every("month"), every("year"),
    every("month", "2021-02-01 12:00") - 86400, format(every("month"), "%Y-%m"), format(every("15 min")),
    format(every("hour", "2021-10-29"), "%Y-%m-%dT%H:%M:%S%z"), as.POSIXlt(every("7 DSTdays")),
    as.POSIXct(paste(rep(days[20:219], each = 2), c("08:00", "20:00")), "Europe/London")
  )
  for (t in times) {
    fit <- expect_silent(fitting(t))
    expect_close(coef(fit, "all"), coef(want, "all"))
    expect_close(ahead(fit, t), ahead(want, 1:400))
  }
  expect_refusal(fitting(every("hour") + 600 * sin(1:400)), "not evenly spaced")
  expect_refusal(predict(fitting(every("hour")), data.frame(t = every("min")[2])), "whole number of steps")
})

test_that("zoo's months and quarters are steps", {
  skip_if_not_installed("zoo")
  want <- coef(tmvn_fit(level ~ 1, huron_table(), cov_arma()), "all")
  for (t in list(zoo::as.yearmon(2000 + 0:97 / 12), zoo::as.yearqtr(2000 + 0:97 / 4))) {
    expect_close(coef(tmvn_fit(level ~ 1, huron_table(), cov_arma(time = ~t)), "all"), want)
  }
})

test_that("each group may keep its own hour", {
  huron <- transform(huron_table(), id = rep(1:2, each = 49), k = 1:49)
  huron$t <- as.POSIXct("2021-03-01", "UTC") + 86400 * huron$k + 1000 * huron$id
  fit <- tmvn_fit(level ~ 1, huron, cov_arma(time = ~ t | id))
  expect_close(logLik(fit), logLik(tmvn_fit(level ~ 1, huron, cov_arma(time = ~ k | id))))
})

test_that("an order or a step that is a guess is announced", {
  fitting <- function(t) tmvn_fit(level ~ 1, huron_table(), cov_arma(time = ~t))
  weeks <- paste0("w", 1:98)
  expect_warning(fitting(weeks), "alphabetical order: \"w1\", \"w10\"", class = "tmvn_warning")
  expect_warning(fitting(factor(weeks)), "the levels' order", class = "tmvn_warning")
  expect_warning(fitting(factor(c(1:97, 120))), "consecutive steps", class = "tmvn_warning")
  expect_warning(fitting(.POSIXct(3600 * c(1:97, 97.5), "UTC")), "stray time", class = "tmvn_warning")
  for (t in list(factor(weeks, weeks), factor(6 * 1:98))) {
    expect_identical(logLik(expect_silent(fitting(t))), logLik(fitting(1:98)))
  }
})
