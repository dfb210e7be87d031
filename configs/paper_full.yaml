# The paper's whole grid: 5,120 problems for each solver. Stop it at any time; the same command resumes.
# python -m examples.paper --config configs/paper_full.yaml [--images FOLDER]
output: outputs/paper_full
pairs: [crescents, densities, moons, slopes]
sizes: [500, 1000, 2000, 5000]
seeds: [0, 1, 2, 3, 4]
divergences: [chi2, kl, triangular, js, jeffreys, hellinger, reverse_kl, reverse_chi2]
epsilons: [1.0e-1, 1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6, 1.0e-7, 1.0e-8]
max_iterations: 10000
taus: [1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6, 1.0e-7, 1.0e-8]
tau_epsilons: {kl: 1.0e-4, chi2: 1.0e-6}
