# R's means by arm and visit, and their contrasts, for synthetic.csv, which is synthetic.
# In this folder: Rscript emmeans.R. It wrote emmeans.csv with emmeans 1.8.4.
library(lmerTest)
library(emmeans)
d <- read.csv("synthetic.csv")
row <- seq_len(nrow(d)) - 1
d$person <- row %/% 3
d$visit <- factor(row %% 3)
d$arm <- factor(c("a", "b", "c")[d$person %% 3 + 1])
d$site <- factor(d$person %% 7 %/% 2)
d$level <- d$pressure + 20 * sin(d$person^2)
d <- na.omit(d[c("level", "age", "site", "arm", "visit", "person")])
fit <- lmer(log(level) ~ arm * visit + age + site + (1 | person), d)
means <- emmeans(fit, ~ visit * arm, weights = "proportional", lmer.df = "satterthwaite")
tables <- list(
  means = means,
  within = contrast(means, "trt.vs.ctrl", by = "arm"),
  between = contrast(means, interaction = "trt.vs.ctrl")
)
found <- Map(function(case, table) {
  table <- summary(table, adjust = "none")
  data.frame(case, estimate = table[[3]], se = table$SE, df = table$df)
}, names(tables), tables)
write.csv(do.call(rbind, found), "emmeans.csv", row.names = FALSE)
