//! The rules of the product and the records that it stores. No I/O, and the time is an argument.

pub(crate) mod audit;
pub(crate) mod biometric;
pub(crate) mod credential;
pub(crate) mod engines;
pub(crate) mod factors;
pub(crate) mod fraud;
pub(crate) mod hold;
pub(crate) mod lockout;
pub(crate) mod operator;
pub(crate) mod outbox;
pub(crate) mod place;
pub(crate) mod proof;
pub(crate) mod risk;
pub(crate) mod token;
