//! Biometric checks: the stored record, a provider's evidence, and the decision on it.

pub(crate) mod check;
pub(crate) mod decide;
pub(crate) mod evidence;
pub(crate) mod rules;
