//! ASP.NET splits a long cookie: `Auth=chunks-2`, with the value in `AuthC1` and `AuthC2`.

/// The names of a split cookie's parts, in order. Nothing if it is whole.
///
/// The client chooses how many there are, so stop at the first that is missing.
pub(super) fn names(name: &[u8], value: &[u8]) -> Option<impl Iterator<Item = String> + use<>> {
    // Katana, its forerunner, writes `chunks:2`.
    let [b'-' | b':', digits @ ..] = value.strip_prefix(b"chunks")? else {
        return None;
    };
    let count: usize = str::from_utf8(digits)
        .ok()?
        .trim_end_matches('\0')
        .parse()
        .ok()?;
    let name = String::from_utf8_lossy(name).into_owned();
    Some((1..=count).map(move |place| format!("{name}C{place}")))
}

/// The cookie that `name` would be a part of.
pub(super) fn base(name: &[u8]) -> Option<&[u8]> {
    let digits = name
        .iter()
        .rev()
        .take_while(|it| it.is_ascii_digit())
        .count();
    let base = name.get(..name.len() - digits)?.strip_suffix(b"C")?;
    (digits > 0).then_some(base)
}
