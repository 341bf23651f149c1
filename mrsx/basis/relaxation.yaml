# Constants for water scaling. To change any, pass those entries as constants= to quantify, or as a file like
# this one to `mrsx run --constants`; there, t1 and t2 may stand at the top level, for whatever the field is.
# A sum such as tCr stands for its parts too. `metabolite` serves every signal that has no entry, and a
# `metabolite` of your own replaces all the named entries here.

# g/ml. Ernst, Kreis and Ross, J Magn Reson B 1993, 102:1.
water_content: {gm: 0.78, wm: 0.65, csf: 0.97}

# Seconds.
#
# gm, wm, csf and metabolite are the means over published studies that FSL-MRS 2.4 lists (Clarke, Stagg and
# Jbabdi, Magn Reson Med 2021, 85:2950). `metabolite` is its mean of NAA, Cr and Cho. The studies are given by DOI.
#
# The T2 of a named metabolite is the median over the studies of healthy people in the database of Gudmundson et al.
# (Anal Biochem 2023, 676:115227; github.com/agudmundson/mrs-database), each study averaged over its regions.
# tNAA and tCr are their methyl singlets, and Glx is glutamate.
#
# The T1 of a named metabolite is the mean of grey and white matter, as Osprey tabulates the study named
# (github.com/schorschinho/osprey, OspreyQuantify.m).
fields:
  1.5:
    # Water 10.1007/s10334-008-0104-8, 10.1002/acm2.12659. The metabolites share one T1, 10.1007/s10334-007-0076-0.
    t1: {gm: 1.185, wm: 0.630, csf: 3.90, metabolite: 1.238}
    # Water: Cox and Gowland, Proc ISMRM 2008, 1411; CSF is approximate. metabolite 10.1016/S0730-725X(02)00500-3.
    # 22 studies for each singlet, 5 for Ins, and none for Glx.
    t2: {gm: 0.083, wm: 0.080, csf: 2.0, metabolite: 0.279, tNAA: 0.347, tCr: 0.208, tCho: 0.318, Ins: 0.150}
  3:
    # Water 10.1002/mrm.20605, 10.1002/mrm.21122, 10.1007/s10334-008-0104-8.
    # metabolite 10.1002/mrm.10640, 10.1002/nbm.713, 10.1002/mrm.26612. The named ones: Mlynárik et al., 10.1002/nbm.713.
    t1: {gm: 1.50, wm: 0.97, csf: 4.47, metabolite: 1.29, tNAA: 1.41, tCr: 1.35, tCho: 1.19, Ins: 1.12, Glx: 1.22}
    # Water 10.1002/mrm.20605, 10.1002/mrm.10112, 10.1007/s10334-017-0659-3.
    # metabolite 10.1002/nbm.1754, 10.1002/jmri.20053, 10.1002/mrm.27067.
    # 22 or 23 studies for each singlet, 4 for Ins, and 6 for Glx.
    t2: {gm: 0.088, wm: 0.073, csf: 2.03, metabolite: 0.194, tNAA: 0.271, tCr: 0.160, tCho: 0.233, Ins: 0.210, Glx: 0.180}
  7:
    # Water and metabolite as at 3 T. The named ones: Xin et al., 10.1002/mrm.24352.
    t1: {gm: 2.05, wm: 1.21, csf: 4.43, metabolite: 1.43, tNAA: 1.805, tCr: 1.76, tCho: 1.415, Ins: 1.235, Glx: 1.68}
    # 8 to 11 studies for each singlet, 3 for Ins, and 6 for Glx.
    t2: {gm: 0.050, wm: 0.055, csf: 1.05, metabolite: 0.131, tNAA: 0.170, tCr: 0.120, tCho: 0.157, Ins: 0.110, Glx: 0.136}
