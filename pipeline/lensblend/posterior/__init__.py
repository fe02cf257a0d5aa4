"""The posterior of a lens model, from the light curves alone and with the images.

A model that fits `delta_flux` = F_s·A + c leaves T + c on the source, where T is the light there in the reference. That
is the lens's light, F_lens, and the images give the likelihood L(T) with no lens model. So

    p(model | all) ∝ p(model | light curves) × ∫ p(F_lens) L(F_lens − c) dF_lens

`solve.weigh_model` is the way in. `results` holds what is found, and `prior` what is assumed.
"""
