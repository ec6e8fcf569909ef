# R's censored normal regressions on synthetic.csv, which is synthetic.
# In this folder: Rscript survreg.R. It wrote survreg.csv with survival 3.5.3.
library(survival)
d <- na.omit(read.csv("synthetic.csv")[c("exposure", "creatinine", "age", "male", "weight", "psu")])
tight <- survreg.control(rel.tolerance = 1e-13, maxiter = 200)
found <- list()
keep <- function(case, limit, weights = rep(1, nrow(d)), f = log) {
  y <- Surv(f(pmax(d$exposure, limit)), d$exposure >= limit, type = "left")
  fit <- survreg(y ~ f(creatinine) + age + male, d, weights = weights,
                 dist = "gaussian", control = tight)
  # The sandwich by hand, since survreg's own leaves the weights out of its middle.
  se <- sqrt(colSums((weights * residuals(fit, "dfbeta"))^2))
  found[[case]] <<- data.frame(case, term = c("intercept", "creatinine", "age", "male", "log sigma"),
                               estimate = c(coef(fit), log(fit$scale)), se)
}

varying <- ifelse(d$psu == 1, 0.4, 1.1)
keep("one limit", 0.6)
keep("varying limits", varying)
keep("weights", 0.6, d$weight / mean(d$weight))
keep("weights and varying limits", varying, d$weight / mean(d$weight))
keep("additive", varying, d$weight / mean(d$weight), identity)
write.csv(do.call(rbind, found), "survreg.csv", row.names = FALSE)
