//! Every plausible reading of a request.
//!
//! The gateway does not know which server, framework and parser stand behind it. So nothing here
//! picks one reading: each part yields all that an app might see, the strictest outcome among them
//! wins, and input whose readings cannot be listed is [`Unreadable`].

pub(crate) mod client;
pub(crate) mod cookie;
mod decode;
pub(crate) mod field;
mod form;
pub(crate) mod handshake;
mod json;
mod media;
pub(crate) mod method;
mod multipart;
pub(crate) mod name;
pub(crate) mod number;
pub(crate) mod outline;
pub(crate) mod params;
pub(crate) mod path;
pub(crate) mod router;

pub(crate) use decode::{percent_decode, split};
pub(crate) use media::{BodyType, inflate};

/// Why a request cannot be read with certainty. The client is at fault, and is told the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("the path is encoded in too many layers to be read with certainty")]
    Path,
    #[error("the path has too many segments to be matched with certainty")]
    PathTooDeep,
    #[error("the field `{0}` is given more than once, with different values")]
    Conflict(String),
    #[error("the field `{0}` is a list, an object or a file where a single value is expected")]
    Shape(String),
    #[error("the request has more than {0} fields")]
    TooManyFields(usize),
    #[error("a field's name is longer than {0} bytes")]
    LongName(usize),
    #[error("the names of the fields are longer than {0} bytes together")]
    LongNames(usize),
    /// Not the client's fault: see [`params::Params::with_effort`].
    #[error("the body takes too long to read")]
    TooCostly,
    #[error("the JSON body is nested more than {0} levels deep")]
    TooDeep(usize),
    #[error("the JSON body is malformed: {0}")]
    Json(String),
    #[error("the multipart body is ambiguous or malformed: {0}")]
    Multipart(&'static str),
    #[error("the compressed body is damaged")]
    Compression,
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the Content-Type header is repeated or malformed")]
    MalformedType,
    #[error("the Content-Type must be a form, multipart or JSON type")]
    UnknownType,
    #[error("the charset must be UTF-8, ISO-8859-1 or Windows-1252")]
    Charset,
    #[error("the Content-Encoding must be gzip or deflate, applied once")]
    Encoding,
}

impl Unreadable {
    /// The setting that raises the limit, in brackets, to follow the message.
    pub(crate) fn setting(&self) -> &'static str {
        match self {
            Self::TooLarge(_) => " (hold.max_body)",
            Self::TooManyFields(_) | Self::LongNames(_) => " (--max-fields)",
            Self::TooDeep(_) => " (--max-json-depth)",
            _ => "",
        }
    }
}
