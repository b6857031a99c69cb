# The standard job by gstat. Arguments: variance, support, noise, output file, how many nearest sensors to use.
suppressMessages(library(gstat))
given <- commandArgs(trailingOnly = TRUE)
number <- function(place) as.numeric(given[place])
model <- vgm(number(1), "Sph", number(2), number(3))
found <- krige(value ~ 1, ~ x + y, read.csv("readings.csv"), read.csv("points.csv"), model,
               nmax = number(5), debug.level = 0)
write.csv(data.frame(mean = found$var1.pred, var = found$var1.var), given[4], row.names = FALSE)
