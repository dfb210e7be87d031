# python -m examples.paper --config configs/paper_quick.yaml [--images FOLDER]
output: outputs/paper_quick
pairs: [crescents]
sizes: [200]
seeds: [0]
divergences: [chi2, kl, triangular, reverse_kl]
epsilons: [1.0e-1, 1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6, 1.0e-7, 1.0e-8]
max_iterations: 1000
taus: [1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6, 1.0e-7, 1.0e-8]
tau_epsilons: {kl: 1.0e-4, chi2: 1.0e-6}
