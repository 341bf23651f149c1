# Named cohorts, in the layout of an Intake catalog. Open one with mrsx.open_catalog("data_catalog.yaml")["demo"],
# or run it with `mrsx run data_catalog.yaml:demo -o out`. docs/your-data.md shows how to add your own.
metadata:
  version: 1
sources:
  demo:
    description: Eight subjects in two groups, each an 8x8 slice with 16 transients and water. Patients have 12% less tNAA.
    driver: mrsx.simulate_cohort
    args: {subjects: 8, seed: 0, drift: 2, phase_scatter: 0.1, residual_water: 5}
    metadata:
      source: simulated
      options: {tissue_bootstrap: 15, group_by: group, region: all}
  bolan:
    description: One Lorentzian of 10 Hz in 100 transients, 256 points at 200 Hz, here from scyllo-inositol's singlet.
    driver: mrsx.simulate_cohort
    args: {subjects: 4, grid: [1, 1], transients: 100, snr: 10, frequency: 64, dwell: 0.005, points: 256,
           metabolites: [Scyllo], linewidth: 0.15625, lineshape: lorentzian, macromolecules: 0, field_variation: 0,
           water: false}
    metadata:
      source: simulated at the settings of Bolan, Auffermann, Henry and Garwood, Proc ISMRM 2004
      options: {bootstrap: 1000, preprocess: false, window: [3.1, 3.9], baseline: false, macromolecules: false}
  slotboom:
    description: Single voxels with 24 transients, of which two dropped out.
    driver: mrsx.simulate_cohort
    args: {subjects: 4, grid: [1, 1], transients: 24, snr: 49, dropouts: 2}
    metadata:
      source: simulated with the number of transients of Slotboom, van Ormondt and others (ER-ARSOS)
      options: {error_budget: true}
  ratiney:
    description: Averaged 16x16 slices with tissue fractions. The paper had 231 subjects; this has 12.
    driver: mrsx.simulate_cohort
    args: {subjects: 12, grid: [16, 16], transients: 1, snr: 25, blur: 0.6}
    metadata:
      source: simulated after Ratiney, Chung, Henry, Srinivasan, Nelson and Pelletier
      options: {tissue_bootstrap: 15}
  helms:
    description: Ten single voxels at an SNR of 7.6, too noisy to fit one by one.
    driver: mrsx.simulate_cohort
    args: {subjects: 10, grid: [1, 1], transients: 1, snr: 7.6, group_effect: {}}
    metadata:
      source: simulated at the settings of Helms, Savic and Dechent, Proc ISMRM 2007
      options: {subset_average: 5}
  bolliger:
    description: Single voxels with four echo times and unequal numbers of scans.
    driver: mrsx.simulate_cohort
    args: {subjects: 2, grid: [1, 1], snr: 80,
           echo_time: [0.02, 0.02, 0.02, 0.02, 0.02, 0.02, 0.06, 0.06, 0.11, 0.11, 0.11, 0.11, 0.2, 0.2, 0.2, 0.2]}
    metadata:
      source: simulated after the generalized 2DJ scheme of Bolliger, Boesch and Kreis, NeuroImage 2013
