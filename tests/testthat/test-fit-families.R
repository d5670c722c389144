test_that("without correlation or censoring it is lm()", {
  fit <- tmvn_fit(mpg ~ wt * factor(cyl), mtcars)
  other <- lm(mpg ~ wt * factor(cyl), mtcars)
  expect_same_fit(fit, other)
  expect_named(coef(fit), names(coef(other)))
  expect_relative(standard_errors(fit), standard_errors(other) * sqrt(26 / 32), 1e-3)
  expect_equal(fitted(fit), fitted(other), tolerance = 1e-6)
  expect_equal(BIC(fit), BIC(other), tolerance = 1e-7)
})

test_that("every kind of censoring agrees with survreg()", {
  skip_if_not_installed("survival")
  cars <- within(mtcars, {
    low <- ifelse(mpg < 15, NA, ifelse(am == 1, 5 * floor(mpg / 5), pmin(mpg, 24)))
    high <- ifelse(mpg < 15, 15, ifelse(am == 1, low + 5, ifelse(mpg > 24, NA, mpg)))
  })
  formulas <- list(
    survival::Surv(pmin(mpg, 24), mpg < 24) ~ wt, survival::Surv(pmax(mpg, 16), mpg > 16, type = "left") ~ wt,
    survival::Surv(low, high, type = "interval2") ~ wt
  )
  for (formula in formulas) {
    fit <- tmvn_fit(formula, cars)
    other <- survival::survreg(formula, cars, dist = "gaussian")
    expect_same_fit(fit, other)
    expect_relative(coef(fit, "covariance"), other$scale^2, 1e-4)
    expect_relative(standard_errors(fit), standard_errors(other)[1:2], 2e-3)
  }
  expect_same_fit(tmvn_fit(cbind(low, high) ~ wt, cars), fit)
})

test_that("every binomial link and form of response agrees with glm()", {
  tight <- glm.control(1e-12, 100)
  for (link in c("logit", "probit", "cloglog", "cauchit")) {
    family <- binomial(link)
    expect_same_fit(tmvn_fit(am ~ wt, mtcars, family = family), glm(am ~ wt, family, mtcars, control = tight))
    formula <- cbind(ncases, ncontrols) ~ alcgp
    expect_same_fit(overdispersed_fit(formula, esoph, family = family), glm(formula, family, esoph, control = tight))
  }
  other <- glm(am ~ wt, binomial, mtcars, control = tight)
  fit <- tmvn_fit(factor(am) ~ wt, mtcars, family = binomial)
  expect_same_fit(fit, other)
  expect_relative(standard_errors(fit), standard_errors(other), 2e-3)
  expect_equal(fitted(fit), fitted(other), tolerance = 1e-5)
  expect_same_fit(tmvn_fit(am == 1 ~ wt, mtcars, family = "binomial"), other)
  expect_same_fit(
    overdispersed_fit(ncases / (ncases + ncontrols) ~ alcgp, esoph, family = binomial, weights = ncases + ncontrols),
    glm(cbind(ncases, ncontrols) ~ alcgp, binomial, esoph)
  )
})

test_that("Poisson counts agree with glm(), however the offset is given", {
  skip_if_not_installed("MASS")
  other <- glm(Claims ~ District + Age + offset(log(Holders)), poisson, MASS::Insurance)
  expect_same_fit(overdispersed_fit(formula(other), MASS::Insurance, family = poisson), other)
  fit <- overdispersed_fit(Claims ~ District + Age, MASS::Insurance, family = poisson, offset = log(Holders))
  expect_same_fit(fit, other)
  expect_relative(predict(fit, MASS::Insurance[1:9, ], "response"), fitted(other)[1:9], 1e-4)
  for (link in c("sqrt", "identity")) {
    formula <- breaks ~ tension
    fit <- overdispersed_fit(formula, warpbreaks, family = poisson(link))
    expect_same_fit(fit, glm(formula, poisson(link), warpbreaks))
  }
})

test_that("a count far in either tail keeps its probability", {
  counts <- data.frame(y = c(0, rep(900, 30), 2500))
  expect_same_fit(overdispersed_fit(y ~ 1, counts, family = poisson), glm(y ~ 1, poisson, counts))
  trials <- data.frame(won = c(rep(1e6, 20), 1e6 - 40), of = 1e6)
  formula <- cbind(won, of - won) ~ 1
  expect_same_fit(overdispersed_fit(formula, trials, family = binomial), glm(formula, binomial, trials), tol = 1e-4)
})

test_that("the negative binomial agrees with glm.nb()", {
  skip_if_not_installed("MASS")
  fit <- tmvn_fit(Days ~ Sex + Age, MASS::quine, family = "negbin")
  other <- MASS::glm.nb(Days ~ Sex + Age, MASS::quine)
  expect_same_fit(fit, other)
  expect_relative(coef(fit, "covariance")[["dispersion"]], 1 / other$theta, 1e-4)
})

test_that("counts that are not overdispersed put the dispersion on its boundary", {
  counts <- data.frame(y = rep(3:6, 10))
  expect_warning(fit <- tmvn_fit(y ~ 1, counts, family = "negbin"), "`dispersion`.*boundary", class = "tmvn_warning")
  expect_identical(coef(fit, "covariance")[["dispersion"]], 0)
  expect_close(logLik(fit), c(logLik(glm(y ~ 1, poisson, counts))), 1e-7)
})

test_that("the ordinal family agrees with polr()", {
  skip_if_not_installed("MASS")
  tenants <- MASS::housing[rep(1:72, MASS::housing$Freq), ]
  fit <- tmvn_fit(Sat ~ Infl + Cont, tenants, family = "ordinal")
  other <- MASS::polr(Sat ~ Infl + Cont, tenants, method = "probit", Hess = TRUE, control = list(reltol = 1e-13))
  expect_same_fit(fit, other)
  expect_equal(coef(fit, "thresholds"), other$zeta, tolerance = 1e-4)
  expect_relative(standard_errors(fit, "all")[1:5], standard_errors(other), 2e-3)
  expect_equal(fitted(fit), fitted(other), tolerance = 1e-4)
  expect_equal(predict(fit, tenants[1:3, ], "response"), fitted(other)[1:3, ], tolerance = 1e-4)
})

test_that("a response that does not suit its family is refused", {
  cars <- mtcars
  expect_snapshot({
    said(tmvn_fit(mpg ~ wt, cars, family = Gamma))
    said(tmvn_fit(mpg ~ wt, cars, family = gaussian("log")))
    said(tmvn_fit(mpg ~ wt, cars, family = "normal"))
    said(tmvn_fit(factor(cyl) ~ wt, cars))
    said(tmvn_fit(log(am) ~ wt, cars))
    said(tmvn_fit(cbind(mpg, 20) ~ wt, cars))
    said(tmvn_fit(mpg ~ wt, cars, family = poisson))
    said(tmvn_fit(cyl ~ wt, cars, family = binomial))
    said(tmvn_fit(I(am / 2) ~ wt, cars, family = binomial))
    said(tmvn_fit(cyl ~ wt, cars, family = "ordinal"))
    said(tmvn_fit(factor(cyl, 4:8) ~ wt, cars, family = "ordinal"))
    said(tmvn_fit(mpg ~ wt, cars, weights = cyl))
  })
})
