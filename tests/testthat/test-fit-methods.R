censored_fit <- function() {
  tmvn_fit(cbind(lower, upper) ~ I(year - 1920), huron_table(578), cov_arma(1, time = ~year))
}

test_that("a fit prints its model, its estimates and their errors", {
  fit <- censored_fit()
  hide_error <- function(lines) sub("\\(error .*\\)", "(error)", lines)
  expect_snapshot(print(fit, digits = 3), transform = hide_error)
  expect_output(print(summary(fit)), "I\\(year - 1920\\) +-0.019.*Covariance:.*2.5 %.*ar1 +0.7")
  expect_identical(summary(fit)$coefficients[, "Std. Error"], standard_errors(fit))
})

test_that("Wald intervals stay within each parameter's limits", {
  fit <- tmvn_fit(level ~ 1, huron_table()[1:15, ], cov_arma(1))
  ends <- confint(fit, "all", level = 0.9999)
  expect_identical(dimnames(confint(fit)), list("(Intercept)", c("2.5 %", "97.5 %")))
  expect_equal(confint(fit), confint.default(fit))
  expect_close(mean(ends["variance", ]^(-1 / 3)), coef(fit, "all")[["variance"]]^(-1 / 3))
  expect_close(mean(atanh(ends["ar1", ])), atanh(coef(fit, "all")[["ar1"]]))
  expect_identical(confint(fit, 3), confint(fit, "ar1"))
  expect_refusal(confint(fit, "ar2"), "the parameters are")
})

test_that("the Wald interval of a normal sample's variance is close to the profile interval", {
  fit <- tmvn_fit(level ~ 1, huron_table()[1:20, ])
  expect_relative(confint(fit, "variance"), confint(fit, "variance", method = "profile"), 0.02)
})

test_that("at each end of a profile interval the likelihood has fallen by the cutoff", {
  huron <- huron_table(578)
  formula <- cbind(lower, upper) ~ 1
  fit <- tmvn_fit(formula, huron, cov_arma(1))
  ends <- confint(fit, "all", method = "profile")
  for (side in 1:2) {
    held <- list(
      tmvn_fit(cbind(lower, upper) ~ 0, huron, cov_arma(1), offset = rep(ends[1, side], 98)),
      tmvn_fit(formula, huron, cov_arma(1, variance = ends[2, side])),
      tmvn_fit(formula, huron, cov_arma(1, ar = ends[3, side]))
    )
    expect_relative(2 * (c(logLik(fit)) - sapply(held, logLik)), rep(qchisq(0.95, 1), 3), 0.02)
  }
})

test_that("profile intervals agree with those of glm()", {
  skip_if_not_installed("MASS")
  other <- suppressMessages(confint(glm(am ~ wt, binomial, mtcars)))
  expect_relative(confint(tmvn_fit(am ~ wt, mtcars, family = binomial), method = "profile"), other, 5e-3)
})

test_that("anova() gives likelihood ratio tests, between fits and term by term", {
  fit <- overdispersed_fit(breaks ~ wool + tension, warpbreaks, family = poisson)
  other <- anova(glm(breaks ~ wool + tension, poisson, warpbreaks), test = "Chisq")
  expect_equal(anova(fit)$Chisq, other$Deviance, tolerance = 1e-6)
  expect_equal(anova(fit)$Df, other$Df)
  expect_warning(between <- anova(fit, update(fit, . ~ . - tension)), "overdispersed")
  expect_relative(between$`Pr(>Chisq)`[2], other$`Pr(>Chi)`[3], 1e-4)
  expect_output(print(between), "Model 2: breaks ~ wool; poisson")
  expect_warning(fewer <- update(fit, subset = -1), "overdispersed")
  expect_refusal(anova(fit, fewer), "same responses")
})

test_that("whitened residuals are those of arima() and gls()", {
  skip_if_not_installed("nlme")
  huron <- huron_table()
  huron$level[40:41] <- NA
  fit <- tmvn_fit(level ~ 1, huron, cov_arma(1, 1), na.action = na.exclude)
  other <- arima(huron$level, c(1, 0, 1))
  expect_equal(unname(residuals(fit, "whitened")), c(residuals(other)) / sqrt(other$sigma2), tolerance = 1e-3)
  pairs <- list(
    list(cov_exchangeable(~ 1 | Subject), nlme::corCompSymm(form = ~ 1 | Subject)),
    list(cov_exponential(~ age | Subject, nugget = 0), nlme::corExp(form = ~ age | Subject))
  )
  for (pair in pairs) {
    white <- residuals(tmvn_fit(distance ~ age, nlme::Orthodont, pair[[1]]), "whitened")
    expect_close(sum(white^2), 108, 1e-4)
    other <- nlme::gls(distance ~ age, nlme::Orthodont, pair[[2]], method = "ML")
    by_child <- function(x) rowsum(x^2, nlme::Orthodont$Subject)
    expect_close(by_child(white), by_child(residuals(other, "normalized")), 1e-3)
  }
})

test_that("randomised residuals of counts are normal, and whitened ones independent too", {
  withr::local_seed(1)
  series <- data.frame(y = qpois(pnorm(c(arima.sim(list(ar = 0.7), 600, sd = sqrt(0.51)))), 1.5))
  fit <- tmvn_fit(y ~ 1, series, cov_arma(1), poisson)
  quantile <- residuals(fit)
  mean <- fitted(fit)
  expect_true(all(pnorm(quantile) > ppois(series$y - 1, mean) & pnorm(quantile) < ppois(series$y, mean)))
  expect_gt(cor(quantile[-1], quantile[-600]), 0.5)
  white <- residuals(fit, "whitened")
  expect_gt(ks.test(white, "pnorm")$p.value, 0.01)
  expect_gt(Box.test(white, 5)$p.value, 0.01)
})

test_that("a fit plots, and leaves the device as it was", {
  withr::local_pdf(NULL)
  for (fit in list(censored_fit(), tmvn_fit(carb ~ wt, mtcars, family = poisson))) expect_invisible(plot(fit))
  expect_identical(par("mfrow"), c(1L, 1L))
  expect_invisible(plot(fit, 3, xlab = "rows apart", main = "Carburettors"))
  expect_refusal(plot(fit, 4), "`which`")
})

test_that("broom's generics work", {
  skip_if_not_installed("generics")
  fit <- censored_fit()
  tidied <- generics::tidy(fit, "all", conf.int = TRUE)
  expect_identical(tidied$term, names(coef(fit, "all")))
  expect_identical(tidied$conf.high, unname(confint(fit, "all")[, 2]))
  expect_equal(unlist(generics::glance(fit)[c("AIC", "censored")]), c(AIC = AIC(fit), censored = sum(LakeHuron < 578)))
  augmented <- generics::augment(fit)
  expect_named(augmented, c(names(huron_table()), ".fitted", ".resid", ".imputed", ".imputed.sd"))
  expect_identical(augmented$.imputed.sd, tmvn_impute(fit)$sd)
  future <- generics::augment(fit, newdata = data.frame(year = 1973:1974), interval = "prediction", se.fit = TRUE)
  expect_named(future, c("year", ".fitted", ".lower", ".upper", ".se.fit"))
})

test_that("augment() gives the rows in use of a map that has others", {
  skip_if_not_installed("generics")
  huron <- huron_table()
  huron$level[5] <- NA
  fit <- tmvn_fit(level ~ 1, huron, cov_exponential(~year, nugget = 0), subset = year < 1900)
  expect_identical(generics::augment(fit)$year, setdiff(1875:1899, 1879L))
})

test_that("a fit holds no function, and predicts in a new session after saveRDS()", {
  skip_if_not_installed("callr")
  formula <- stats::as.formula("y ~ 1", globalenv())
  fit <- tmvn_fit(formula, data.frame(y = c(discoveries)), cov_arma(1), poisson)
  expect_false(any(rapply(unclass(fit), is.function, how = "unlist")))
  file <- withr::local_tempfile()
  saveRDS(fit, file)
  forecast <- function(file) {
    loadNamespace("tmvn")
    stats::predict(readRDS(file), data.frame(row = 1:3), "response")
  }
  expect_identical(callr::r(forecast, list(file)), predict(fit, data.frame(row = 1:3), "response"))
  expect_refusal(coef(replace(fit, "format", 99)), "format")
})

test_that("anova() warns when the larger model is the lower", {
  small <- tmvn_fit(mpg ~ wt, mtcars)
  large <- tmvn_fit(mpg ~ qsec + gear, mtcars)
  expect_warning(anova(small, large), "Model `2` is larger than model `1`", class = "tmvn_warning")
  expect_warning(anova(large, small), "Model `1` is larger than model `2`", class = "tmvn_warning")
  expect_no_warning(anova(small, tmvn_fit(mpg ~ wt + gear, mtcars)))
})
