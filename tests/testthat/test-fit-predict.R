test_that("forecasts are those of arima()", {
  fit <- tmvn_fit(level ~ 1, huron_table(), cov_arma(2))
  other <- predict(arima(LakeHuron, c(2, 0, 0)), 6)
  got <- predict(fit, data.frame(row = 1:6), se.fit = TRUE, known = TRUE)
  expect_close(got$fit, other$pred, 1e-6)
  expect_relative(got$se.fit, other$se, 1e-3)
  chance <- predict(fit, data.frame(row = 1:6), "exceedance", threshold = 580)
  expect_relative(chance, pnorm(580, got$fit, got$se.fit, lower.tail = FALSE), 1e-8)
})

test_that("on a map it is universal kriging, with or without the nugget", {
  meuse <- meuse_data()
  fit <- tmvn_fit(log(zinc) ~ sqrt(dist), meuse[1:70, ], cov_exponential(~ x + y, 300, 0.15, 0.05))
  sigma <- as.matrix(spec_exponential(meuse[1:80, c("x", "y")], 300, 0.15, 0.05))
  x <- cbind(1, sqrt(meuse$dist[1:80]))
  weights <- solve(sigma[1:70, 1:70], sigma[1:70, 71:80])
  left <- x[71:80, ] - crossprod(weights, x[1:70, ])
  information <- crossprod(x[1:70, ], solve(sigma[1:70, 1:70], x[1:70, ]))
  variance <- 0.2 - colSums(weights * sigma[1:70, 71:80]) + rowSums(left %*% solve(information) * left)
  got <- predict(fit, meuse[71:80, ], se.fit = TRUE)
  expect_close(got$fit, left %*% coef(fit) + crossprod(weights, log(meuse$zinc[1:70])), 1e-8)
  expect_relative(got$se.fit^2, variance, 1e-4)
  level <- predict(fit, meuse[71:80, ], interval = "confidence", level = 0.9)
  expect_relative(level[, "upr"] - level[, "fit"], qnorm(0.95) * sqrt(variance - 0.05), 1e-4)
})

test_that("without correlation the mean's standard error is that of glm()", {
  other <- glm(breaks ~ wool + tension, poisson, warpbreaks)
  fit <- overdispersed_fit(formula(other), warpbreaks, family = poisson)
  rows <- warpbreaks[c(1, 20, 50), ]
  for (type in c("link", "response")) {
    got <- predict(fit, rows, type, se.fit = TRUE, nugget = FALSE)
    want <- predict(other, rows, type, se.fit = TRUE)
    expect_relative(got$fit, want$fit, 1e-5)
    expect_relative(got$se.fit, want$se.fit, 5e-3)
  }
  mean <- predict(other, rows, "response")
  new <- predict(fit, rows, "response", se.fit = TRUE, interval = "prediction", known = TRUE)
  expect_relative(new$se.fit, sqrt(mean), 1e-4)
  expect_equal(unname(new$fit[, "upr"]), qpois(0.975, unname(mean)))
  expect_relative(predict(fit, rows, "exceedance", threshold = 30), ppois(30, mean, lower.tail = FALSE), 1e-4)
})

test_that("the mean of a large or skewed count is still its margin's", {
  counts <- data.frame(y = qnbinom(ppoints(50), 0.6, mu = 3000))
  fit <- tmvn_fit(y ~ 1, counts, family = "negbin")
  expect_relative(predict(fit, counts[1, , drop = FALSE], "response"), mean(counts$y), 1e-3)
})

test_that("predictions and imputations condition on the censored values", {
  huron <- huron_table(578)
  huron[88, c("lower", "upper")] <- NA
  fit <- tmvn_fit(cbind(lower, upper) ~ 1, huron[1:90, ], cov_arma(1, time = ~year))
  estimates <- coef(fit, "all")
  lower <- replace(huron$lower[1:92], c(88, 91, 92), -Inf)
  upper <- replace(huron$upper[1:92], c(88, 91, 92), Inf)
  want <- tmvn_moments(lower, upper, estimates[[1]], spec_arma(92, estimates[[3]], variance = estimates[[2]]))
  imputed <- tmvn_impute(fit)
  expect_close(imputed$mean, want$mean[1:90], 1e-8)
  expect_close(imputed$sd, sqrt(want$var[1:90]), 1e-7)
  expect_identical(as.character(imputed$status[c(1, 88, 90)]), c("observed", "missing", "censored"))
  expect_close(predict(fit, huron[91:92, ]), want$mean[91:92], 1e-8)
  expect_identical(unname(predict(fit, huron[c(1, 90), ], "exceedance", threshold = 578)), c(1, 0))
  expect_lte(predict(fit, huron[90, ], interval = "prediction")[, "upr"], 578)
})

test_that("a known group borrows from its rows, and a new one does not", {
  fit <- tmvn_fit(extra ~ 1, sleep, cov_exchangeable(~ 1 | ID))
  estimates <- unname(coef(fit, "all"))
  shrink <- 2 * estimates[3] / (1 + estimates[3])
  got <- predict(fit, data.frame(ID = c("7", "new", NA, "7")), se.fit = TRUE, known = TRUE, nugget = FALSE)
  own <- estimates[1] + shrink * (mean(sleep$extra[sleep$ID == 7]) - estimates[1])
  expect_equal(unname(got$fit), c(own, estimates[1], NA, own))
  expect_equal(unname(got$se.fit^2), estimates[2] * estimates[3] * c(1 - shrink, 1, NA, 1 - shrink))
})

test_that("predictions of proportions agree with conditional draws", {
  line <- data.frame(x = 1:40, of = 30)
  line$won <- qbinom(pnorm(seeded_errors(as.matrix(spec_exponential(line$x, 5, 0.7, 0.3)))), 30, 0.4)
  fit <- tmvn_fit(cbind(won, of - won) ~ 1, line, cov_exponential(~x, 5, nugget = 0.3), binomial)
  new <- data.frame(x = c(10.5, 43))
  for (nugget in c(TRUE, FALSE)) {
    draws <- as.matrix(simulate(fit, 4000, 1, conditional = TRUE, newdata = new, nugget = nugget))
    if (nugget) draws <- draws / 30
    got <- predict(fit, new, "response", se.fit = TRUE, nugget = nugget, known = TRUE)
    expect_lt(max(abs(got$fit - rowMeans(draws)) / got$se.fit), 4 / sqrt(4000))
    expect_relative(got$se.fit, apply(draws, 1, sd), 4 / sqrt(8000))
    chance <- predict(fit, new, "exceedance", threshold = 0.4, nugget = nugget)
    expect_close(chance, rowMeans(draws > 0.4), 2 / sqrt(4000))
  }
})

test_that("draws follow the model, or keep to the data", {
  huron <- huron_table(578)
  fit <- tmvn_fit(cbind(lower, upper) ~ 1, huron, cov_arma(1))
  free <- as.matrix(simulate(fit, 2000, seed = 1))
  expect_close(cor(free[1, ], free[2, ]), coef(fit, "all")[["ar1"]], 0.03)
  expect_lt(abs(mean(free) - coef(fit)), 0.04)
  given <- as.matrix(simulate(fit, 50, seed = 1, conditional = TRUE))
  expect_true(all(given >= huron$lower - 1e-10 & given <= huron$upper + 1e-10))

  plain <- update(fit, covariance = NULL)
  expect_close(simulate(plain, conditional = TRUE, nugget = FALSE)$sim_1, fitted(plain))

  withr::local_seed(2)
  before <- .Random.seed
  expect_identical(simulate(fit, 2, seed = 5), simulate(fit, 2, seed = 5))
  expect_identical(.Random.seed, before)

  classes <- data.frame(y = cut(huron$level, c(0, 578, 580, 600), ordered_result = TRUE))
  fit <- tmvn_fit(y ~ 1, classes, cov_arma(1), "ordinal")
  expect_identical(simulate(fit, conditional = TRUE)$sim_1, classes$y)
  chances <- predict(fit, classes[1:2, , drop = FALSE], "response")
  expect_equal(predict(fit, classes[1:2, , drop = FALSE], "exceedance", threshold = "(578,580]"), chances[, 3])
})

test_that("a lattice predicts its rows without a response", {
  skip_if_not_installed("Matrix")
  weights <- (abs(outer(1:30, 1:30, "-")) == 1) / 2
  path <- data.frame(x = cos(1:30), y = replace(huron_table()$level[1:30] - 580, 9, NA))
  fit <- tmvn_fit(y ~ x, path, cov_sar(weights, lag = TRUE))
  filter <- diag(30) - coef(fit, "all")[["rho"]] * weights
  mean <- solve(filter, cbind(1, path$x) %*% coef(fit))
  precision <- crossprod(filter)
  want <- mean[9] - sum(precision[9, -9] * (path$y - mean)[-9]) / precision[9, 9]
  expect_close(predict(fit, path), replace(path$y, 9, want), 1e-8)
  expect_close(tmvn_impute(fit)$mean[9], want, 1e-8)
  expect_close(fitted(fit), mean[-9], 1e-8)
})

test_that("a prediction that cannot be made is refused", {
  fit <- tmvn_fit(mpg ~ wt + factor(cyl), mtcars)
  expect_length(predict(fit, mtcars[0, ]), 0)
  expect_snapshot({
    said(predict(fit, data.frame(wt = 1, cyl = 5)))
    said(predict(fit, data.frame(cyl = 4)))
    said(predict(fit, type = "exceedance"))
    said(predict(fit, type = "exceedance", threshold = 1:2))
    said(predict(fit, type = "exceedance", threshold = 20, se.fit = TRUE))
    said(predict(fit, interval = "prediction", level = 95))
    said(predict(fit, trials = 3))
    said(predict(fit, new_data = mtcars))
    said(tmvn_impute(tmvn_fit(am ~ 1, mtcars, family = binomial)))
  })
})

test_that("a discrete row without a nugget is predicted from the other rows", {
  series <- data.frame(t = 1:30, y = qpois(pnorm(seeded_errors(0.7^abs(outer(1:30, 1:30, "-")))), 6))
  fit <- tmvn_fit(y ~ 1, series, cov_arma(1, time = ~t, ar = 0.7), poisson)
  mean <- exp(coef(fit)[[1]])
  cut <- function(k) qnorm(ppois(k, mean))
  sigma <- spec_arma(30, 0.7, variance = 0.51)
  others <- tmvn_moments(replace(cut(series$y - 1), 12, -Inf), replace(cut(series$y), 12, Inf), 0, sigma)
  centre <- others$mean[12]
  sd <- sqrt(others$var[12])
  got <- predict(fit, type = "response", interval = "prediction", known = TRUE)
  expect_equal(unname(got[, "fit"]), series$y)
  expect_equal(unname(got[12, -1]), qpois(pnorm(centre + qnorm(c(0.025, 0.975)) * sd), mean))
  link <- log(sum(pnorm(cut(0:60), centre, sd, lower.tail = FALSE)))
  expect_close(predict(fit)[12], link, 1e-6)
  expect_close(predict(fit, data.frame(t = c(40, 12, 12)))[2:3], c(link, link), 1e-6)
  # The same model, as a kernel.
  map <- tmvn_fit(y ~ 1, series, cov_exponential(~t, -1 / log(0.7), nugget = 0), poisson)
  expect_close(predict(map, series[12, ]), link, 1e-3)

  logit <- tmvn_fit(y > 6 ~ 1, series, cov_arma(1, ar = 0.7), binomial)
  expect_lt(max(abs(predict(logit))), 4)
  expect_equal(unname(predict(logit, type = "response")), as.double(series$y > 6))
})

test_that("the nugget of the user's spec is left out as that of a kernel is", {
  line <- data.frame(x = 1:25, y = seeded_errors(as.matrix(spec_exponential(1:25, 4, 0.7, 0.3))))
  line$count <- qpois(pnorm(line$y), 30)
  line[10, c("y", "count")] <- NA
  own <- function(sigma) cov_custom(function(par) list(sigma = sigma), numeric())
  kernel <- cov_exponential(~x, 4, 0.7, 0.3)
  series <- spec_arma(25, exp(-1 / 4), variance = 0.7 * (1 - exp(-1 / 2))) + spec_tridiagonal(0.3, 0, 25)
  want <- predict(tmvn_fit(y ~ 1, line, kernel), line, interval = "confidence")
  for (sigma in list(spec_exponential(1:25, 4, 0.7, 0.3), series)) {
    fit <- tmvn_fit(y ~ 1, line, own(sigma))
    expect_close(predict(fit, line, interval = "confidence"), want, 1e-4)
    draws <- simulate(fit, 2000, 1, conditional = TRUE, nugget = FALSE)
    expect_relative(apply(draws, 1, sd), predict(fit, se.fit = TRUE, nugget = FALSE, known = TRUE)$se.fit, 0.08)
  }
  expect_close(apply(simulate(fit, 4000, 1, nugget = FALSE), 1, var), rep(0.7, 24), 0.07)
  level <- function(cov) predict(tmvn_fit(count ~ 1, line, cov, poisson), line, "response", interval = "confidence")
  expect_relative(level(own(spec_exponential(1:25, 4, 7, 3))), level(kernel), 1e-3)
  dense <- tmvn_fit(y ~ 1, line, own(as.matrix(series)))
  expect_error(predict(dense, nugget = FALSE), "cannot tell the nugget", class = "tmvn_error")
})

test_that("rows that a negative correlation has no room for are a new group", {
  fit <- tmvn_fit(extra ~ 1, sleep, cov_exchangeable(~ 1 | ID, variance = 4, rho = -0.7))
  got <- predict(fit, se.fit = TRUE, known = TRUE)
  expect_close(got$fit, fitted(fit))
  expect_close(got$se.fit, rep(2, 20))
  draws <- t(simulate(fit, 4000, 1, newdata = data.frame(ID = rep("new", 3))))
  expect_close(cor(draws)[c(2, 3)], c(-0.7, 0), 0.05)
  expect_close(simulate(fit, nugget = FALSE, conditional = TRUE)$sim_1, fitted(fit))
  roomy <- update(fit, covariance = cov_exchangeable(~ 1 | ID, rho = -0.2))
  expect_close(predict(roomy, sleep[1, ]), coef(roomy) - 0.25 * sum(sleep$extra[c(1, 11)] - coef(roomy)))
})

test_that("na.exclude pads predictions and draws", {
  huron <- huron_table()[1:30, ]
  huron$level[c(3, 20)] <- NA
  fit <- tmvn_fit(level ~ 1, huron, cov_arma(1, time = ~year), subset = year > 1875, na.action = na.exclude)
  want <- setNames(huron$level, 1:30)[-1]
  expect_equal(predict(fit), want)
  expect_equal(as.matrix(simulate(fit, conditional = TRUE))[, 1], want)
  for (n in c(27, 29)) expect_equal(predict(fit, type = "exceedance", threshold = rep(580, n)), (want > 580) + 0)
  skip_if_not_installed("sf")
  points <- sf::st_as_sf(transform(huron, east = year, north = 0), coords = c("east", "north"))
  fit <- update(fit, data = points)
  expect_equal(predict(fit)$fit, unname(want))
  expect_equal(sf::st_geometry(simulate(fit)), sf::st_geometry(points)[-1])
})

test_that("too many draws are refused before they are stored", {
  expect_error(simulate(tmvn_fit(mpg ~ 1, mtcars), 4e8), "Lower `nsim`", class = "tmvn_error")
})
