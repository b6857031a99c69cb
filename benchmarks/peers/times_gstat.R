# A job of the table of times by gstat, set up to be quick. Argument: the job. It writes peer.csv.
# Kriging takes the 40 nearest sensors, and the variogram at most 10,000, since its cost grows with their square.
suppressMessages(library(gstat))
set.seed(1)
readings <- read.csv("readings.csv")
points <- function() read.csv("points.csv")
known <- vgm(1, "Exp", 10, 0.1)

fitted <- function(table) {
  bins <- variogram(value ~ 1, ~ x + y, table[sample(nrow(table), min(nrow(table), 10000)), ])
  suppressWarnings(fit.variogram(bins, vgm("Exp")))
}

kriged <- function(table, model = fitted(table), ...) {
  krige(value ~ 1, ~ x + y, table, points(), model, nmax = 40, debug.level = 0, ...)
}

map <- function(found) data.frame(mean = found[[3]], variance = found[[4]])

jobs <- list(
  one_map = function() map(kriged(readings)),
  short_kernel = function() map(kriged(readings, vgm(1, "Sph", 100 * sqrt(20 / pi / nrow(readings)), 0.1))),
  long_kernel = function() map(kriged(readings, known)),
  again = function() map(kriged(readings, known)),
  draws = function() kriged(readings, vgm(1, "Exp", 10, add.to = vgm(0.1, "Err", 0)), nsim = 100),
  covariate = function() {
    model <- fitted(transform(readings, value = resid(lm(value ~ height))))
    map(krige(value ~ height, ~ x + y, readings, points(), model, nmax = 40, debug.level = 0))
  },
  # gstat has no gains, so each class is scaled to the references' mean and spread.
  references = function() {
    trusted <- readings$value[readings$kind == "reference"]
    readings$value <- mean(trusted) + sd(trusted) * ave(readings$value, readings$kind, FUN = scale)
    map(kriged(readings))
  },
  quantities = function() {
    own <- readings[!is.na(readings$value), ]
    both <- gstat(NULL, "value", value ~ 1, ~ x + y, own, nmax = 40)
    both <- gstat(both, "other", other ~ 1, ~ x + y, readings, nmax = 40)
    both <- fit.lmc(variogram(both), both, fitted(own), fit.method = 1, correct.diagonal = 1.01)
    map(predict(both, points(), debug.level = 0))
  },
  # A district holds about 100 sensors, so 40 would be too few.
  areas = function() {
    districts <- sf::as_Spatial(sf::st_set_crs(sf::st_geometry(sf::st_read("areas.geojson", quiet = TRUE)), NA))
    model <- fitted(readings)
    sp::coordinates(readings) <- ~ x + y
    found <- krige(value ~ 1, readings, districts, model, nmax = 300, debug.level = 0)
    data.frame(mean = found$var1.pred, variance = found$var1.var)
  },
  validation = function() {
    krige.cv(value ~ 1, ~ x + y, readings, model = fitted(readings), nmax = 40, nfold = 10, verbose = FALSE)
  }
)
write.csv(jobs[[commandArgs(TRUE)[1]]](), "peer.csv", row.names = FALSE)
