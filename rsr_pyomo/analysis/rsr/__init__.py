"""The reactor-separator-recycle method: lumping, the three stages and control structures."""
