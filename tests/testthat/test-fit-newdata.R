new_rows <- function(.fit, ...) unname(predict(.fit, list2DF(list(...))))

test_that("new times and covariates are converted to the class that the fit saw", {
  huron <- transform(huron_table(), day = as.Date("2020-01-01") + 0:97)
  huron$clock <- as.POSIXct(format(huron$day), "America/New_York")
  huron$since <- huron$day - huron$day[1]
  forms <- list(
    as.Date("2020-04-08"), as.POSIXct("2020-04-08", "America/New_York"), "2020-04-08", factor("2020-04-08"),
    as.POSIXlt("2020-04-08", "America/New_York")
  )
  by_day <- tmvn_fit(level ~ as.numeric(day), huron, cov_exponential(~day, nugget = 0))
  by_clock <- tmvn_fit(level ~ clock, huron, cov_arma(time = ~clock))
  for (form in forms[-1]) {
    expect_close(new_rows(by_day, day = form), new_rows(by_day, day = forms[[1]]))
    expect_close(new_rows(by_clock, clock = form), new_rows(by_clock, clock = forms[[1]]))
  }
  withr::local_timezone("America/Los_Angeles")
  expect_close(new_rows(by_day, day = as.POSIXct(forms[[1]])), new_rows(by_day, day = forms[[1]]))
  expect_identical(new_rows(by_day, day = NA), NA_real_)
  expect_refusal(new_rows(by_day, day = "8 April"), "`day` in `newdata` holds text such as \"8 April\"")
  fit <- tmvn_fit(level ~ since, huron, cov_arma(time = ~since))
  want <- new_rows(fit, since = as.difftime(98, units = "days"))
  expect_close(new_rows(fit, since = as.difftime(98 * 24, units = "hours")), want)
  expect_close(quietly(new_rows(fit, since = 98)), want)
  expect_warning(new_rows(tmvn_fit(level ~ since, huron), since = 98), "read as days", class = "tmvn_warning")
  fit <- tmvn_fit(level ~ log(year), huron, cov_arma(time = ~year))
  expect_close(new_rows(fit, year = factor(1973)), new_rows(fit, year = 1973))
  expect_refusal(new_rows(fit, year = as.Date("1973-01-01")), "class Date, but the fit saw plain numbers")
})

test_that("a difference of times keeps the unit that it had in the data", {
  start <- as.POSIXct("2020-01-01", "UTC")
  huron <- transform(huron_table(), t = start + 3600 * (1:98))
  fit <- tmvn_fit(level ~ I(t - start), huron, cov_exponential(~ I(t - start), nugget = 0))
  expect_close(new_rows(fit, t = huron$t[90]), huron$level[90], 1e-8)
})

test_that("lubridate's periods are read whole", {
  withr::local_envvar(TZ = "UTC")
  skip_if_not_installed("lubridate")
  huron <- huron_table()
  huron$p <- lubridate::minutes(1:98)
  fit <- tmvn_fit(level ~ p, huron, cov_exponential(~p, nugget = 0))
  expect_close(new_rows(fit, p = as.difftime(1, units = "hours")), huron$level[60], 1e-8)
  expect_close(predict(fit, huron[60, ]), huron$level[60], 1e-8)
})

test_that("units are converted between coordinates, offsets and new data", {
  skip_if_not_installed("units")
  with_unit <- function(x, unit) units::set_units(x, unit, mode = "standard")
  plain <- transform(meuse_data()[1:60, ], x = x / 1000, y = y / 1000)
  mixed <- transform(plain, x = with_unit(x, "km"), y = with_unit(1000 * y, "m"), elev = with_unit(elev, "m"))
  fit <- tmvn_fit(log(zinc) ~ elev, mixed, cov_exponential(~ x + y, nugget = 0.01))
  other <- update(fit, data = plain)
  expect_relative(coef(fit, "all"), coef(other, "all"), 1e-6)
  got <- new_rows(fit, x = with_unit(181100, "m"), y = with_unit(333.3, "km"), elev = with_unit(800, "cm"))
  expect_close(got, new_rows(other, x = 181.1, y = 333.3, elev = 8), 1e-6)
  expect_refusal(new_rows(fit, x = mixed$x, y = mixed$y, elev = with_unit(1:60, "s")), "cannot be converted to m")
  expect_refusal(predict(other, mixed), "holds numbers in m, but the fit saw plain numbers")
  expect_close(coef(tmvn_fit(x ~ offset(y), mixed)), mean(plain$x - plain$y), 1e-8)
  mixed$top <- with_unit(1000 * plain$x + 50, "m")
  expect_same_fit(tmvn_fit(cbind(x, top) ~ offset(y), mixed), tmvn_fit(cbind(x, x + 0.05) ~ offset(y), plain))
  mixed$y <- with_unit(plain$y, "h")
  expect_warning(update(fit, data = mixed), "share a range", class = "tmvn_warning")
})

test_that("a factor's codes and labels are those of the data", {
  cars <- transform(mtcars, f = factor(cyl), size = 100000L * as.integer(gear - 2))
  fit <- tmvn_fit(mpg ~ as.integer(f) + factor(size), cars)
  want <- unname(predict(lm(formula(fit), cars))["Duster 360"])
  for (f in list(8, "8", factor(8))) expect_close(new_rows(fit, f = f, size = 1e5), want, 1e-6)
})

test_that("nothing that varies by row is taken from outside `newdata`", {
  huron <- transform(huron_table(), a = sin(year))
  a <- 1
  year <- 1900
  outside <- huron$a
  expect_refusal(predict(tmvn_fit(level ~ a, huron), data.frame(b = 1)), "`newdata` lacks `a`")
  expect_refusal(predict(tmvn_fit(level ~ 1, huron, offset = a), data.frame(b = 1)), "`newdata` lacks `a`")
  expect_refusal(predict(tmvn_fit(level ~ 1, huron, cov_arma(time = ~year)), data.frame(b = 1)), "lacks `year`")
  fits <- list(
    tmvn_fit(level ~ outside, huron), tmvn_fit(level ~ 1, huron, offset = huron$a),
    tmvn_fit(level ~ offset(huron[["a"]]), huron), tmvn_fit(level ~ I(year + huron$a), huron),
    tmvn_fit(level ~ 1, huron, cov_arma(time = ~ huron$year))
  )
  for (fit in fits) expect_refusal(predict(fit, huron[98:1, ]), "from outside `newdata`")
  expect_close(new_rows(fits[[1]], outside = 2), sum(coef(fits[[1]]) * 1:2))
  k <- 2
  fit <- tmvn_fit(level ~ I(k * a), huron)
  expect_close(new_rows(fit, a = 1, k = 50), sum(coef(fit) * 1:2))
})

test_that("heights are in the map's unit, and in both tables or neither", {
  skip_if_not_installed("sf")
  sites <- with(meuse_data()[1:50, ], data.frame(x = x + 4e5, y = y + 4e6, z = 100 * elev, zinc))
  as_points <- function(table, crs, axes = c("x", "y", "z")) sf::st_as_sf(table, coords = axes, crs = crs)
  metres <- as_points(sites, 26918)
  feet <- as_points(transform(sites, z = z * 3937 / 1200), "EPSG:26918+6360")
  expect_close(as.matrix(spec_exponential(feet, 300)), as.matrix(spec_exponential(metres, 300)))
  fit <- tmvn_fit(log(zinc) ~ 1, metres, cov_exponential(nugget = 0))
  other <- update(fit, data = feet)
  expect_relative(coef(other, "all")[1:3], coef(fit, "all")[1:3], 1e-6)
  expect_close(predict(fit, feet[1:3, ])$fit, log(sites$zinc[1:3]), 1e-6)
  expect_close(predict(other, metres[1:3, ])$fit, log(sites$zinc[1:3]), 1e-6)
  both <- sf::st_transform(feet[1:3, ], "EPSG:26918+5703")
  expect_close(predict(other, both)$fit, log(sites$zinc[1:3]), 1e-6)
  flat <- as_points(sites, 26918, c("x", "y"))
  expect_refusal(predict(fit, flat), "have 2 coordinates, but those of `data` have 3")
  expect_refusal(predict(update(fit, data = flat), metres), "Z coordinate")
})
