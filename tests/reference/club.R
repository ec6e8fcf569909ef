# R's CR2 covariances for synthetic.csv, which is synthetic.
# In this folder: Rscript club.R. It wrote club.csv with clubSandwich 0.5.8.
library(clubSandwich)
library(lme4)
d <- read.csv("synthetic.csv")
row <- seq_len(nrow(d)) - 1
# Twelve centres, of which each is larger than the last, and three are treated.
d$centre <- floor(12 * sqrt(row / nrow(d)))
d$treated <- as.numeric(d$centre %% 4 == 1)
d$level <- d$pressure + 8 * sin(d$centre^2)
d <- na.omit(d[c("centre", "treated", "level", "age", "male", "disease")])
fits <- list(
  ols = lm(level ~ age + male + treated, d),
  logit = glm(disease ~ age + male + treated, binomial, d, epsilon = 1e-14),
  mixed = lmer(level ~ age + male + treated + (1 | centre), d)
)
found <- Map(function(case, fit) {
  cov <- vcovCR(fit, cluster = d$centre, type = "CR2")
  table <- coef_test(fit, cov)
  contrast <- linear_contrast(fit, cov, matrix(c(1, 50, 0.5, 1), 1))
  joint <- Wald_test(fit, constrain_zero(2:4), cov, test = "HTZ")
  values <- list(
    se = table$SE, df = table$df_Satt, contrast = c(contrast$SE, contrast$df),
    joint = c(joint$Fstat, joint$df_denom)
  )
  data.frame(case, what = rep(names(values), lengths(values)), value = signif(unlist(values), 9))
}, names(fits), fits)
write.csv(do.call(rbind, found), "club.csv", row.names = FALSE)
