# Usage: Rscript jags.R FOLDER BURN_IN KEPT. Runs two chains, and prints times and draws as JSON.
suppressMessages(library(rjags))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
events <- as.matrix(read.table("small.txt"))[, -1]
first <- apply(events > 0, 1, which.max)
last <- ncol(events) + 1 - apply(events[, ncol(events):1] > 0, 1, which.max)
age <- 2 + col(events) - first
data <- list(
  event = events + 1, first = first, n = nrow(events), occasions = ncol(events),
  breeder = c(1, 2, 2), stage_at = 1 + (age >= 8)
)

# A start that the data allow: the state seen, else NB until the last sighting, then dead.
state <- ifelse(events %in% 1:3, events, ifelse(col(events) <= last, 1, 4))
state <- matrix(ifelse(col(events) < first, NA, state), nrow(events))
starts <- lapply(1:2, function(k) list(state = state, .RNG.name = "base::Mersenne-Twister", .RNG.seed = k))

clock <- function(work) system.time(work)[["elapsed"]]
building <- clock(model <- jags.model("deer.jags", data, starts, 2, n.adapt = 0, quiet = TRUE))
invisible(adapt(model, as.integer(arguments[2]), end.adaptation = TRUE, progress.bar = "none"))
kept <- as.integer(arguments[3])
rates <- c("survival", "detection", "sure", "move", "initial")
running <- clock(draws <- coda.samples(model, rates, kept, progress.bar = "none"))
result <- list(
  setup = building, seconds = running / kept, names = varnames(draws),
  draws = lapply(draws, function(chain) unname(as.matrix(chain)))
)
cat("\n", jsonlite::toJSON(result, auto_unbox = TRUE, digits = 8), "\n", sep = "")
