# The data of the benchmarks of fits.

read_table <- function(file) head(read.csv(file.path(option("data"), file)), sized(Inf, 300))

# A corner of the signs of an exponential field of range 10 plus unit noise.
probit_map <- function(side) {
  signs <- unlist(strsplit(readLines(file.path(option("data"), "probit-150.txt")), ""))
  all <- data.frame(expand.grid(e = 1:150, s = 1:150), y = signs == "1")
  all[pmax(all$e, all$s) <= side, ]
}

winds <- function() {
  raw <- read_table("jason3.csv.gz")
  across <- cospi(raw$lat / 180)
  data.frame(raw["windspeed"], x = across * cospi(raw$lon / 180), y = across * sinpi(raw$lon / 180), z = sinpi(raw$lat / 180))
}

wells <- function() {
  raw <- read_table("pce.csv.gz")
  measured <- log(raw$result_va + 1e-8)
  limit <- ifelse(raw$left_censored, log(raw$detection_level + 1e-8), measured)
  upper <- (limit - mean(measured, na.rm = TRUE)) / sd(measured, na.rm = TRUE)
  within_one <- function(x) (x - min(x)) / (max(x) - min(x))
  places <- within_one(cbind(x = raw$lon, y = raw$lat))
  lower <- ifelse(raw$left_censored, -Inf, upper)
  data.frame(places, t = within_one(as.numeric(as.Date(raw$startDate))), lower, upper)
}

correlated <- function(sigma, count = 1) c(crossprod(chol(sigma), matrix(rnorm(count * nrow(sigma)), nrow(sigma))))

visits <- function(subjects = sized(500, 30)) {
  set.seed(1)
  times <- replicate(subjects, cumsum(rexp(6)), simplify = FALSE)
  d <- data.frame(id = rep(seq_len(subjects), each = 6), t = unlist(times), x = rnorm(6 * subjects))
  d$y <- d$x + unlist(lapply(times, function(t) correlated(as.matrix(spec_exponential(t, 2, nugget = 0.3)))))
  d
}

litters <- function(count = sized(1000, 30)) {
  set.seed(1)
  d <- data.frame(id = rep(seq_len(count), each = 8), x = rnorm(8 * count))
  d$y <- d$x / 2 + rnorm(count)[d$id] + rnorm(8 * count) > 0
  d
}

panel <- function(m, subjects = sized(200, 40)) {
  set.seed(1)
  data.frame(expand.grid(visit = factor(seq_len(m)), id = seq_len(subjects)), y = correlated(ar1(m, 0.6), subjects))
}

# A series of which 30% is censored.
many_levels <- function(levels = sized(200, 10)) {
  set.seed(1)
  y <- c(arima.sim(list(ar = 0.6), 15 * levels))
  data.frame(level = gl(levels, 1, length(y)), lower = ifelse(y < -0.65, -Inf, y), upper = pmax(y, -0.65))
}
