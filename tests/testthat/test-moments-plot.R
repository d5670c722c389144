# The limits of the axes after a plot, as c(left, right, bottom, top).
plotted_region <- function(...) {
  withr::local_pdf(NULL)
  par(xaxs = "i", yaxs = "i")
  plot(...)
  par("usr")
}

test_that("a line of sites is drawn as a band, cut to the box", {
  moments <- tmvn_moments(0, sigma = spec_exponential(c(30, 10, 20), 5))
  expect_equal(plotted_region(moments), c(10, 30, 0, max(moments$mean + 2 * sqrt(moments$var))))
  expect_equal(plotted_region(moments, ylim = c(-5, 5), main = "title", xlab = "x", col = 2)[3:4], c(-5, 5))
})

test_that("dates stay dates, and a matrix without sites is drawn by coordinate", {
  days <- as.Date("2024-03-01") + 0:4
  expect_equal(plotted_region(tmvn_moments(0, sigma = spec_exponential(days)))[1:2], as.numeric(range(days)))
  expect_equal(plotted_region(tmvn_moments(0, sigma = diag(4)))[1:2], c(1, 4))
})

test_that("sites in the plane are drawn as a map", {
  sites <- cbind(100 + square(3)[, 1], 200 + square(3)[, 2])
  field <- tmvn_moments(0, sigma = spec_exponential(sites))
  constant <- tmvn_moments(sigma = diag(9))
  regions <- list(plotted_region(field), plotted_region(field, "sd"), plotted_region(constant, locations = sites))
  for (region in regions) expect_close(region, c(100, 101, 200, 201), 0.01)
})

test_that("a plot's own arguments are checked", {
  moments <- tmvn_moments(sigma = diag(3))
  expect_snapshot({
    said(plot(moments, what = "variance"))
    said(plot(moments, locations = 1:2))
  })
})
