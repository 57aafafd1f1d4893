# Rscript bam.R FOLDER pickups-holes|sweden THREADS. Prints the seconds of the fit alone.
suppressMessages(library(mgcv))
args <- commandArgs(trailingOnly = TRUE)
cells <- read.csv(file.path(args[1], "cells.csv"))
seen <- cells[!is.na(cells$y), ]
threads <- as.integer(args[3])
seconds <- system.time(
  fit <- if (args[2] == "sweden") {
    bam(y ~ te(x0, x1, bs = "ps", k = c(23, 25), np = FALSE) + offset(o), quasipoisson, seen,
        discrete = TRUE, nthreads = threads)
  } else {
    bam(y ~ te(x0, x1, x2, k = c(7, 11, 24)), poisson, seen, discrete = TRUE, nthreads = threads)
  }
)[["elapsed"]]
writeBin(as.vector(predict(fit, cells, type = "response")), file.path(args[1], "mean"))
cat(seconds, "\n")
