# Draws a small study and keeps what limma says of it: Rscript make.R, in this folder.
# The files here came from limma 3.54.1.
library(limma)
set.seed(1)
samples <- data.frame(
  sample = sprintf("s%02d", 1:18), two = rep(c("a", "b"), 9), three = rep(c("a", "b", "c"), each = 6),
  pair = rep(sprintf("p%d", 1:9), each = 2), batch = rep(c("x", "y", "z", "x"), length.out = 18),
  site = rep(c("north", "north", "south"), 6), age = round(runif(18, 30, 70), 1)
)
n <- 60
level <- runif(n, 3, 12)
sd <- (0.2 + 2 / level) * sqrt(5 / rchisq(n, 5))
full <- level + sd * matrix(rnorm(n * 18), n) + outer(rnorm(n, 0, 0.02), samples$age - 50)
full[1:15, ] <- full[1:15, ] + outer(rnorm(15, 0, 2), samples$two == "b")
full[10:25, ] <- full[10:25, ] + outer(rnorm(16, 0, 2), samples$three == "c")
full <- round(full, 3)
dimnames(full) <- list(sprintf("g%02d", 1:n), samples$sample)
gaps <- replace(full, runif(length(full)) < 0.2, NA)
gaps[1, samples$two == "a"] <- NA   # one class only
gaps[2, -c(1, 2, 4)] <- NA          # in pairs, no residual is left
gaps[3, samples$three == "b"] <- NA
even <- full                        # one variance for all, so that the prior's df is infinite
even[] <- round(level + t(scale(matrix(rnorm(n * 18), 18))), 3)
matrices <- list(full = full, gaps = gaps, even = even, few = full[1:8, ], four = full[11:14, ])

fitted <- function(y, formula) {
  suppressWarnings(eBayes(lmFit(y, model.matrix(as.formula(formula), samples)), trend = TRUE))
}
rows <- list()
keep <- function(values, formula, class, table) {
  rows[[length(rows) + 1]] <<- data.frame(
    values, formula, class, gene = rownames(table), p_value = table$P.Value,
    effect = if (class == "") NA else table$logFC, effect_low = if (class == "") NA else table$CI.L,
    effect_high = if (class == "") NA else table$CI.R
  )
}
contrast <- function(values, formula, class, coef) {
  fit <- fitted(matrices[[values]], formula)
  keep(values, formula, class, topTable(fit, coef, Inf, sort.by = "none", confint = TRUE))
}
together <- function(values, formula) {
  fit <- fitted(matrices[[values]], formula)
  keep(values, formula, "", topTable(fit, c("threeb", "threec"), Inf, sort.by = "none"))
}
for (values in names(matrices)) contrast(values, "~two", "b", "twob")
for (values in c("full", "gaps")) {
  contrast(values, "~pair+two", "b", "twob")
  contrast(values, "~site+batch+age+two", "b", "twob")
  contrast(values, "~age+three", "c", "threec")
  contrast(values, "~site+I(three=='c')", "c", 3)
}
contrast("full", "~pair+age+two", "b", "twob")
for (values in c("full", "even")) together(values, "~three")
together("full", "~site+batch+age+three")

# With missing values limma's F takes the coefficients' correlations from the complete design.
# This is the exact F of each gene's own samples, with limma's variances.
fit <- fitted(gaps, "~three")
exact <- t(apply(gaps, 1, function(y) {
  if (length(unique(samples$three[!is.na(y)])) < 2) c(NA, NA)
  else unlist(anova(lm(y ~ samples$three))[1, c("Df", "Mean Sq")])
}))
p <- pf(exact[, 2] / fit$s2.post, exact[, 1], fit$df.total, lower.tail = FALSE)
keep("gaps", "~three", "", data.frame(P.Value = p, row.names = rownames(gaps)))

save_as <- function(table, name) {
  write.table(table, name, sep = "\t", quote = FALSE, row.names = FALSE)
}
expected <- do.call(rbind, rows)
expected[5:8] <- signif(expected[5:8], 8)
save_as(expected, "expected.tsv")
save_as(samples, "samples.tsv")
save_as(do.call(rbind, lapply(names(matrices), function(values) {
  data.frame(values, gene = rownames(matrices[[values]]), matrices[[values]])
})), "values.tsv")
