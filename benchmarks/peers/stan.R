# Usage: Rscript stan.R MODEL FOLDER. Runs 4 x (500 + 1,000), and prints times and draws as JSON.
suppressMessages(library(rstan))
arguments <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.table(file.path(arguments[2], "small_merged.txt")))
events <- table[, -(1:2)]
data <- list(
  n = nrow(events), T = ncol(events), events = events, counts = table[, 1],
  first = apply(events > 0, 1, which.max), last = apply(events > 0, 1, function(x) max(which(x)))
)
clock <- function(work) system.time(work)[["elapsed"]]
building <- clock(model <- stan_model(arguments[1], boost_lib = "/usr/include"))
running <- clock(fit <- sampling(model, data, iter = 1500, warmup = 500, seed = 1, refresh = 0))
draws <- as.array(fit)
result <- list(
  setup = building, seconds = running, names = dimnames(draws)[[3]],
  draws = unname(aperm(draws, c(2, 1, 3))), version = as.character(packageVersion("rstan"))
)
cat("\n", jsonlite::toJSON(result, auto_unbox = TRUE, digits = 8), "\n", sep = "")
