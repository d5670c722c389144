# Times that are written as text, and the clocks on which times are counted.

is_text <- function(x) {
  is.character(x) || is.factor(x)
}

# Text as the numbers, dates, months or times that all of it spells, or NULL. A blank is a missing value, and a time
# that names no zone is in `zone`.
parse_text <- function(x, zone = "UTC") {
  x <- trimws(as.character(x))
  x[x %in% c("", "NA")] <- NA
  all_are <- function(pattern) all(grepl(pattern, x[!is.na(x)]))
  parsed <- if (all_are("^[-+]?([0-9]+\\.?[0-9]*|\\.[0-9]+)([eE][-+]?[0-9]+)?$")) {
    as.double(x)
  } else if (all_are("^[0-9]{4}-(0[1-9]|1[0-2])$")) {
    structure(as.double(substr(x, 1L, 4L)) + (as.double(substr(x, 6L, 7L)) - 1) / 12, class = "yearmon")
  } else if (all_are(paste0(iso_date, "$"))) {
    as.Date(chartr("/", "-", x), "%Y-%m-%d")
  } else if (all_are(iso_time)) {
    parse_instants(x, zone)
  }
  if (!is.null(parsed) && identical(is.na(as.double(parsed)), is.na(x))) parsed
}

iso_date <- "^([0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2})"
iso_time <- paste0(iso_date, "([T ]([0-9]{1,2}):([0-9]{2})(:([0-9.]+))? ?(Z|UTC|([-+][0-9]{2}):?([0-9]{2})?)?)?$")

parse_instants <- function(x, zone) {
  part <- function(k) sub(iso_time, paste0("\\", k), x)
  number <- function(k) as.double(sub("^$", "0", part(k)))
  written <- paste0(chartr("/", "-", part(1L)), " ", number(3L), ":", number(4L), ":", number(6L))
  read_in <- function(zone) as.double(as.POSIXct(written, zone, format = "%Y-%m-%d %H:%M:%OS"))
  ahead <- 3600 * number(8L) + ifelse(startsWith(part(8L), "-"), -60, 60) * number(9L)
  .POSIXct(ifelse(nzchar(part(7L)), read_in("UTC") - ahead, read_in(zone)), zone)
}

# The zone whose clock gives some times their dates. as.POSIXct() of a date is midnight in UTC, but may not say so.
clock_zone <- function(x) {
  zone <- c(attr(x, "tzone"), "")[1L]
  if (!nzchar(zone) && all(as.double(x) %% 86400 == 0, na.rm = TRUE)) "UTC" else zone
}

# Days since 1970 by the calendar and the clock in `zone`, so that a day has length 1 even when the clocks change.
clock_days <- function(x, zone) {
  clock <- as.POSIXlt(.POSIXct(as.double(x), zone))
  as.double(as.Date(clock)) + (3600 * clock$hour + 60 * clock$min + clock$sec) / 86400
}

# Months since 1900. The same day of any two months is a whole number apart.
calendar_months <- function(days) {
  date <- as.POSIXlt(.Date(floor(days)))
  12 * date$year + date$mon + (date$mday - 1 + days %% 1) / 31
}

# The reverse of clock_days().
clock_instants <- function(days, zone) {
  clock <- as.POSIXlt(.POSIXct(86400 * as.double(days), "UTC"))
  ISOdatetime(clock$year + 1900, clock$mon + 1, clock$mday, clock$hour, clock$min, clock$sec, zone)
}
