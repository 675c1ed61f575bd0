"""A neonatal pain indicator from pulse and cry (Dhamaniya et al. 2026), for research. No model is shipped."""
