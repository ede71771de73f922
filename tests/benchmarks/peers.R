# Fit each data set of a CSV file, and write its time and probability as CSV.
#   Rscript peers.R jags data.csv results.csv model.jags
#   Rscript peers.R lme4 data.csv results.csv "glmer(y ~ treated + (1 | cluster), people, binomial)"
# For JAGS, the priors, the margin and the chain's length are columns of the data. Any other method names
# a package, and its last argument is a call that fits the data frame `people`.
arguments <- commandArgs(trailingOnly = TRUE)
method <- arguments[1]
model <- arguments[4]
suppressMessages(library(if (method == "jags") "rjags" else method, character.only = TRUE))
set.seed(2025)

# A draw of an arm's risk for each row of `predictor`, with Dirichlet weights of its own.
arm_risk <- function(predictor) {
  weights <- matrix(rexp(length(predictor)), nrow(predictor))
  rowSums(weights * plogis(predictor)) / rowSums(weights)
}

fit_jags <- function(people) {
  setting <- people[1, ]
  data <- c(
    as.list(people[c("event", "treated", "cluster")]),
    as.list(setting[c("intercept_variance", "treatment_variance", "largest_cluster_sd")]),
    clusters = max(people$cluster)
  )
  start <- list(
    intercept = qlogis((sum(people$event) + 0.5) / (nrow(people) + 1)), effect = 0, cluster_sd = 1,
    .RNG.name = "base::Mersenne-Twister", .RNG.seed = sample.int(1e9, 1)
  )
  # Adaptation doubles as the burn-in, which is the cheapest reading of the paper's settings.
  chain <- jags.model(model, data, start, n.chains = 1, n.adapt = setting$burn_in, quiet = TRUE)
  draws <- jags.samples(chain, c("intercept", "effect", "shift"), setting$kept, progress.bar = "none")
  control <- t(draws$shift[, , 1]) + as.vector(draws$intercept)
  difference <- arm_risk(control + as.vector(draws$effect)) - arm_risk(control)
  mean(pnorm(setting$margin, difference, bw.nrd0(difference)))
}

fit_by_call <- function(people) {
  # Singular fits are usual with rare events, and take their time like any other.
  suppressMessages(suppressWarnings(eval(str2lang(model))))
  NA
}

fit <- if (method == "jags") fit_jags else fit_by_call
rows <- read.csv(arguments[2])
datasets <- split(rows, factor(rows$dataset, unique(rows$dataset)))
# The first call loads methods that later calls reuse.
if (method != "jags") invisible(fit(datasets[[1]]))
results <- lapply(names(datasets), function(name) {
  began <- Sys.time()
  probability <- fit(datasets[[name]])
  data.frame(dataset = name, seconds = as.numeric(Sys.time() - began, units = "secs"), probability)
})
write.csv(do.call(rbind, results), arguments[3], row.names = FALSE)
