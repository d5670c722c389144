sites <- data.frame(x = c(0, 300, 100), y = c(0, 400, 700))
entries <- function(locations, range = 500) unname(as.matrix(spec_exponential(locations, range)))

test_that("vectors, matrices, data frames and time series give the same sites", {
  for (line in list(1:3, cbind(1:3), data.frame(t = 1:3), time(ts(c(5, 7, 9))))) {
    expect_identical(entries(line), entries(c(1, 2, 3)))
  }
  expect_identical(entries(sites), entries(cbind(sites$x, sites$y)))
})

test_that("the range is in days for dates and in seconds for times, or is a difftime", {
  days <- as.Date("2024-01-01") + c(0, 3, 10)
  times <- as.POSIXct("2024-01-01", tz = "UTC") + 86400 * c(0, 3, 10)
  week <- as.difftime(1, units = "weeks")
  want <- entries(c(0, 3, 10), 7)
  expect_equal(entries(days, 7), want)
  expect_equal(entries(times, 7 * 86400), want)
  for (form in list(days, times, as.POSIXlt(times), data.frame(days), days - days[1])) {
    expect_equal(entries(form, week), want)
  }
})

test_that("projected sf points are sites, and other sf objects are refused", {
  skip_if_not_installed("sf")
  points <- sf::st_as_sf(sites, coords = 1:2, crs = 28992)
  expect_identical(entries(points), entries(sites))
  expect_identical(entries(sf::st_geometry(points)), entries(sites))
  expect_identical(entries(sf::st_as_sf(sites, coords = 1:2)), entries(sites))
  expect_snapshot({
    said(spec_exponential(sf::st_as_sf(sites / 100, coords = 1:2, crs = 4326)))
    said(spec_exponential(sf::st_buffer(points, 1)))
    said(spec_exponential(points[0, ]))
    said(spec_exponential(points, range = max(sf::st_distance(points))))
  })
})

test_that("sp points are sites, unless they are longitudes and latitudes", {
  skip_if_not_installed("sp")
  expect_identical(entries(sp::SpatialPoints(sites)), entries(sites))
  expect_identical(entries(sp::SpatialPointsDataFrame(sites, data.frame(z = 1:3))), entries(sites))
  degrees <- sp::SpatialPoints(sites / 100, sp::CRS("+proj=longlat +datum=WGS84"))
  expect_refusal(spec_exponential(degrees), "Project them first")
})

test_that("bad locations are refused", {
  expect_snapshot({
    said(spec_exponential(numeric()))
    said(spec_exponential(c(1, NA)))
    said(spec_exponential(cbind(1:2, c(1, Inf))))
    said(spec_exponential(c("2024-01-01", "2024-01-02")))
    said(spec_exponential(data.frame(x = 1:2, soil = factor(1:2))))
    said(spec_exponential(dist(1:3)))
    said(spec_exponential(1:3, range = as.difftime(1, units = "days")))
  })
})
