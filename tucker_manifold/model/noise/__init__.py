"""The one model of the residuals: their variance, their tail, and their density."""
