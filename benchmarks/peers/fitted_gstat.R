# Splits data sets that ship with sp and gstat, and predicts each test part with a variogram that gstat fits.
# Usage: Rscript fitted_gstat.R FOLDER
suppressMessages({ library(sp); library(gstat) })
data(jura); data(walker); data(coalash); data(sic2004); data(meuse)
setwd(commandArgs(TRUE)[1])

predict_with_gstat <- function(name, train, test) {
  names(train) <- names(test) <- c("x", "y", "v")
  bins <- variogram(v ~ 1, ~ x + y, train)
  model <- suppressWarnings(fit.variogram(bins, vgm(c("Sph", "Exp"))))
  if (any(model$range < 0)) model <- suppressWarnings(fit.variogram(bins, vgm("Sph")))
  test$gstat <- krige(v ~ 1, ~ x + y, train, test, model, debug.level = 0)$var1.pred
  write.csv(train, paste0(name, ".train"), row.names = FALSE)
  write.csv(test, paste0(name, ".test"), row.names = FALSE)
}

split_at_random <- function(name, table, size = round(0.67 * nrow(table))) {
  set.seed(1)
  chosen <- sample(nrow(table), size)
  predict_with_gstat(name, table[chosen, ], table[-chosen, ])
}

for (metal in c("Cd", "Co", "Cr", "Cu", "Ni", "Pb", "Zn")) {
  columns <- c("Xloc", "Yloc", metal)
  predict_with_gstat(paste("jura", metal), jura.pred[, columns], jura.val[, columns])
}
set.seed(1)
lake <- as.data.frame(walker.exh)[, c("X", "Y", "V")]
predict_with_gstat("walker", as.data.frame(walker)[, c("X", "Y", "V")], lake[sample(nrow(lake), 2000), ])
for (day in c("dayx", "joker")) {
  predict_with_gstat(paste("sic2004", day), sic.val[, c("x", "y", day)], sic.test[, c("x", "y", day)])
}
split_at_random("coalash", coalash[, c("x", "y", "coalash")])
split_at_random("meuse log zinc", data.frame(meuse$x, meuse$y, log(meuse$zinc)))
split_at_random("meuse copper", meuse[, c("x", "y", "copper")])
split_at_random("meuse elev", meuse[, c("x", "y", "elev")])
split_at_random("volcano", data.frame(expand.grid(1:87, 1:61), c(volcano)), 300)
