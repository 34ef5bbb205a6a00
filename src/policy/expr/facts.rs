//! What a rule can know about the user, the device, the network, the place and the time.

use super::check::Type;
use crate::policy::identity::CredentialKind;
use crate::policy::signals::Signal;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fact {
    UserName,
    UserIsNew,
    UserAgeDays,
    UserRequests,
    UserConfirmedFraud,
    DeviceId,
    DeviceIsNew,
    DeviceAgeDays,
    DeviceBrowser,
    DeviceSystem,
    NetworkAddress,
    NetworkAsn,
    NetworkIsNew,
    NetworkIsAnonymous,
    PlaceCountry,
    PlaceCity,
    PlaceIsNewCountry,
    TimeHour,
    TimeWeekday,
    Credential(CredentialKind),
    Fired(Signal),
}

/// Every fact, by the two words that name it.
pub(super) fn all() -> impl Iterator<Item = (&'static str, &'static str, Fact, Type)> {
    let plain = [
        ("user", "name", Fact::UserName, Type::Text),
        ("user", "new", Fact::UserIsNew, Type::Bool),
        ("user", "age_days", Fact::UserAgeDays, Type::Number),
        ("user", "requests", Fact::UserRequests, Type::Number),
        (
            "user",
            "confirmed_fraud",
            Fact::UserConfirmedFraud,
            Type::Number,
        ),
        ("device", "id", Fact::DeviceId, Type::Text),
        ("device", "new", Fact::DeviceIsNew, Type::Bool),
        ("device", "age_days", Fact::DeviceAgeDays, Type::Number),
        ("device", "browser", Fact::DeviceBrowser, Type::Text),
        ("device", "system", Fact::DeviceSystem, Type::Text),
        ("network", "ip", Fact::NetworkAddress, Type::Address),
        ("network", "asn", Fact::NetworkAsn, Type::Number),
        ("network", "new", Fact::NetworkIsNew, Type::Bool),
        ("network", "anonymous", Fact::NetworkIsAnonymous, Type::Bool),
        ("place", "country", Fact::PlaceCountry, Type::Text),
        ("place", "city", Fact::PlaceCity, Type::Text),
        ("place", "new_country", Fact::PlaceIsNewCountry, Type::Bool),
        ("time", "hour", Fact::TimeHour, Type::Number),
        ("time", "weekday", Fact::TimeWeekday, Type::Number),
    ];
    let credentials = CredentialKind::NAMES
        .map(|(name, kind)| ("credential", name, Fact::Credential(kind), Type::Bool));
    plain.into_iter().chain(credentials).chain(
        Signal::ALL.map(|signal| ("signals", signal.name(), Fact::Fired(signal), Type::Bool)),
    )
}
