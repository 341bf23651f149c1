# Constants for water scaling. To change any, pass those entries as constants= to quantify, or as a file like
# this one to `mrsx run --constants`; there, t1 and t2 may stand at the top level, for whatever the field is.
# Beside `metabolite`, t1 and t2 take names such as NAA or tCr.

# g/ml. Ernst, Kreis and Ross, J Magn Reson B 1993, 102:1.
water_content: {gm: 0.78, wm: 0.65, csf: 0.97}

# Seconds. The values are the means over published studies that FSL-MRS 2.4 lists (Clarke, Stagg and Jbabdi,
# Magn Reson Med 2021, 85:2950). Those of metabolites are means of NAA, Cr and Cho. The studies, by DOI:
fields:
  1.5:
    # 10.1007/s10334-008-0104-8, 10.1002/acm2.12659, 10.1007/s10334-007-0076-0
    t1: {gm: 1.185, wm: 0.630, csf: 3.90, metabolite: 1.238}
    # Cox and Gowland, Proc ISMRM 2008, 1411; 10.1016/S0730-725X(02)00500-3; CSF is approximate
    t2: {gm: 0.083, wm: 0.080, csf: 2.0, metabolite: 0.279}
  3:
    # water 10.1002/mrm.20605, 10.1002/mrm.21122, 10.1007/s10334-008-0104-8;
    # metabolites 10.1002/mrm.10640, 10.1002/nbm.713, 10.1002/mrm.26612
    t1: {gm: 1.50, wm: 0.97, csf: 4.47, metabolite: 1.29}
    # water 10.1002/mrm.20605, 10.1002/mrm.10112, 10.1007/s10334-017-0659-3;
    # metabolites 10.1002/nbm.1754, 10.1002/jmri.20053, 10.1002/mrm.27067
    t2: {gm: 0.088, wm: 0.073, csf: 2.03, metabolite: 0.194}
  7:
    # as at 3 T
    t1: {gm: 2.05, wm: 1.21, csf: 4.43, metabolite: 1.43}
    t2: {gm: 0.050, wm: 0.055, csf: 1.05, metabolite: 0.131}
