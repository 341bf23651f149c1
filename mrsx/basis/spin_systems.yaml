# Chemical shifts (ppm) and scalar couplings (Hz) of brain metabolites.
#
# To add or replace one, write a file like this and pass it as spin_systems= or --spin-systems.
# A molecule is a list of groups that are not coupled to each other. In a group:
#   shifts      one for each proton
#   couplings   between protons, counted from 1
#   times       how often the group counts: 3 for a lone methyl, 0.36 for an anomer (default 1)
#   31P, 14N    the coupling of each proton to such a nucleus
#
# Sources
#   Govindaraju 2000   Govindaraju, Young and Maudsley, NMR Biomed 13:129
#   Govind 2015        Govind, Young and Maudsley, NMR Biomed 28:923 (corrigendum to the above)
#   Near 2013          Near, Evans, Puts, Barker and Edden, Magn Reson Med 70:1183
#   Terpstra 2006      Terpstra, Marjanska, Henry, Tkac and Gruetter, Magn Reson Med 56:1192
#   Krawczyk 2003      Krawczyk and Gradowska, J Pharm Biomed Anal 31:455
#   Choi 2012          Choi et al., Nat Med 18:624
# The values are those papers' as M. Wilson's spant package tabulates them, acetate aside.
# Exchangeable protons are left out.

2HG:
  source: Choi 2012
  groups:
    - shifts: [4.022, 1.825, 1.977, 2.221, 2.272]
      couplings: {1-2: 7.0, 1-3: 4.1, 2-3: -14.0, 2-4: 5.3, 2-5: 10.6, 3-4: 10.4, 3-5: 6.0, 4-5: -15.0}
Ace:
  source: Govindaraju 2000
  groups: [{shifts: [1.904], times: 3}]
Ala:
  source: Govindaraju 2000
  groups:
    - shifts: [3.7746, 1.4667, 1.4667, 1.4667]
      couplings: {1-2: 7.234, 1-3: 7.234, 1-4: 7.234}
Asc:
  source: Terpstra 2006
  groups:
    - shifts: [4.4965, 4.0072, 3.7469, 3.7194]
      couplings: {1-2: 2.055, 2-3: 5.78, 2-4: 7.373, 3-4: -11.585}
Asp:
  source: Govindaraju 2000
  groups:
    - shifts: [3.8914, 2.8011, 2.6533]
      couplings: {1-2: 3.647, 1-3: 9.107, 2-3: -17.426}
Cho:
  source: Govind 2015
  groups:
    - {shifts: [3.185], times: 9, 14N: [0.57]}
    - shifts: [4.054, 4.054, 3.501, 3.501]
      couplings: {1-2: -14.1, 1-3: 3.14, 1-4: 6.979, 2-3: 7.011, 2-4: 3.168, 3-4: -14.07}
      14N: [2.572, 2.681, 0, 0]
Cr:
  source: Govindaraju 2000
  groups: [{shifts: [3.027], times: 3}, {shifts: [3.913], times: 2}]
GABA:
  source: Near 2013
  groups:
    - shifts: [2.284, 2.284, 1.888, 1.888, 3.013, 3.013]
      couplings: {1-2: -15.938, 1-3: 7.678, 1-4: 6.98, 2-3: 6.98, 2-4: 7.678, 3-4: -15.0,
                  3-5: 8.51, 3-6: 6.503, 4-5: 6.503, 4-6: 8.51, 5-6: -14.062}
Glc:
  source: Govindaraju 2000
  groups:
    - times: 0.36
      shifts: [5.216, 3.519, 3.698, 3.395, 3.822, 3.826, 3.749]
      couplings: {1-2: 3.8, 2-3: 9.6, 3-4: 9.4, 4-5: 9.9, 5-6: 1.5, 5-7: 6.0, 6-7: -12.1}
    - times: 0.64
      shifts: [4.630, 3.230, 3.473, 3.387, 3.450, 3.882, 3.707]
      couplings: {1-2: 8.0, 2-3: 9.1, 3-4: 9.4, 4-5: 8.9, 5-6: 1.6, 5-7: 5.4, 6-7: -12.3}
Gln:
  source: Govindaraju 2000
  groups:
    - shifts: [3.753, 2.129, 2.109, 2.432, 2.454]
      couplings: {1-2: 5.847, 1-3: 6.5, 2-3: -14.504, 2-4: 9.165, 2-5: 6.347, 3-4: 6.324, 3-5: 9.209, 4-5: -15.371}
Glu:
  source: Govindaraju 2000
  groups:
    - shifts: [3.7433, 2.0375, 2.12, 2.3378, 2.352]
      couplings: {1-2: 7.331, 1-3: 4.651, 2-3: -14.849, 2-4: 6.413, 2-5: 8.406, 3-4: 8.478, 3-5: 6.875, 4-5: -15.915}
Gly:
  source: Govindaraju 2000
  groups: [{shifts: [3.548], times: 2}]
GPC:
  source: Govind 2015
  groups:
    - {shifts: [3.212], times: 9}
    - shifts: [3.605, 3.672, 3.903, 3.871, 3.946]
      couplings: {1-2: -14.78, 1-3: 5.77, 2-3: 4.53, 3-4: 5.77, 3-5: 4.53, 4-5: -14.78}
      31P: [0, 0, 0, 6.03, 6.03]
    - shifts: [4.312, 4.312, 3.659, 3.659]
      couplings: {1-2: -9.32, 1-3: 3.1, 1-4: 5.9, 2-3: 5.9, 2-4: 3.1, 3-4: -9.32}
      14N: [2.67, 2.67, 0, 0]
      31P: [6.03, 6.03, 0, 0]
GSH:
  source: Govindaraju 2000
  groups:
    - {shifts: [3.769], times: 2}
    - shifts: [4.5608, 2.9264, 2.9747]
      couplings: {1-2: 7.09, 1-3: 4.71, 2-3: -14.06}
    - shifts: [3.769, 2.159, 2.146, 2.51, 2.56]
      couplings: {1-2: 6.34, 1-3: 6.36, 2-3: -15.48, 2-4: 6.7, 2-5: 7.6, 3-4: 7.6, 3-5: 6.7, 4-5: -15.92}
Ins:
  source: Govindaraju 2000
  groups:
    - shifts: [3.5217, 4.0538, 3.5217, 3.6144, 3.269, 3.6144]
      couplings: {1-2: 2.889, 1-6: 9.998, 2-3: 3.006, 3-4: 9.997, 4-5: 9.485, 5-6: 9.482}
Lac:
  source: Govindaraju 2000
  groups:
    - shifts: [4.0974, 1.3142, 1.3142, 1.3142]
      couplings: {1-2: 6.933, 1-3: 6.933, 1-4: 6.933}
NAA:
  source: Govindaraju 2000
  groups:
    - {shifts: [2.008], times: 3}
    - shifts: [4.3817, 2.6727, 2.4863]
      couplings: {1-2: 3.861, 1-3: 9.821, 2-3: -15.592}
NAAG:
  source: Govindaraju 2000 (shifts) and Krawczyk 2003 (couplings)
  groups:
    - {shifts: [2.042], times: 3}
    - shifts: [4.607, 2.721, 2.519]
      couplings: {1-2: 4.412, 1-3: 9.515, 2-3: -15.91}
    - shifts: [4.128, 2.049, 1.881, 2.18, 2.19]
      couplings: {1-2: 4.61, 1-3: 8.42, 2-3: -14.28, 2-4: 10.56, 2-5: 6.09, 3-4: 4.9, 3-5: 11.11, 4-5: -15.28}
PCh:
  source: Govind 2015
  groups:
    - {shifts: [3.208], times: 9}
    - shifts: [4.2805, 4.2805, 3.641, 3.641]
      couplings: {1-2: -14.89, 1-3: 2.284, 1-4: 7.231, 2-3: 7.326, 2-4: 2.235, 3-4: -14.19}
      14N: [2.68, 2.772, 0, 0]
      31P: [6.298, 6.249, 0, 0]
PCr:
  source: Govindaraju 2000
  groups: [{shifts: [3.029], times: 3}, {shifts: [3.93], times: 2}]
PE:
  source: Govind 2015
  groups:
    - shifts: [3.9765, 3.9765, 3.216, 3.216]
      couplings: {1-2: -14.56, 1-3: 3.182, 1-4: 6.716, 2-3: 7.204, 2-4: 2.98, 3-4: -14.71}
      14N: [0.464, 0.588, 0, 0]
      31P: [7.288, 7.088, 0, 0]
Scyllo:
  source: Govindaraju 2000
  groups: [{shifts: [3.34], times: 6}]
Tau:
  source: Govind 2015
  groups:
    - shifts: [3.4206, 3.4206, 3.2459, 3.2459]
      couplings: {1-2: -12.438, 1-3: 6.742, 1-4: 6.464, 2-3: 6.403, 2-4: 6.792, 3-4: -12.93}
