//! Whole requests: those that clients send every day, and those that try to hide something.

use serde_json::json;

use super::bodies;
use super::spellings::Dice;
use crate::support::Request;

const NOTES: [&str; 6] = [
    "R&D; 100%",
    "a=b&amount=5",
    "[draft] \"Zoë\"",
    "it's\r\n--",
    "5000",
    "{\"a\":[1]}",
];
const NEIGHBOURS: [&str; 6] = [
    "note",
    "amount_due",
    "items[0][amount]",
    "tags[]",
    "payment[amount_due]",
    "method",
];
const OVERRIDES: [&str; 4] = [
    "X-HTTP-Method-Override",
    "x_http_method_override",
    "X.HTTP.Method.Override",
    "X-Method-Override",
];

/// A small transfer as a browser or an HTTP library writes it. It has to pass.
pub(super) fn ordinary(dice: &mut Dice) -> Request {
    let amount = format!("{}{}", dice.below(999), dice.pick(&["", ".5", ".99"]));
    let fields = [
        ("amount", amount.as_str()),
        ("to_account", "GB29 1"),
        (dice.pick(&NEIGHBOURS), dice.pick(&NOTES)),
    ];
    let form = url::form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .finish();
    let part = |(name, value)| {
        format!("--x1\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let request = Request::post(dice.pick(&["/transfer", "/transfer?lang=en&page[size]=5"]));
    match dice.below(4) {
        0 => request.form(&form),
        1 => request.typed("application/x-www-form-urlencoded; charset=UTF-8", form),
        2 => {
            // JSON leaves `&amount=` as it is, and to an app that reads the body as a form that is an amount.
            let note = dice.pick(&NOTES).replace("&amount", "&count");
            request.json(&json!({"payment": {"amount": amount, "note": note}, "tags": [1, null]}))
        }
        _ => request.typed(
            "multipart/form-data; boundary=x1",
            fields.map(part).concat() + "--x1--\r\n",
        ),
    }
}

/// One time in six its values are harmless, so that odd requests also get past the gateway.
pub(super) fn odd(dice: &mut Dice) -> Request {
    let (method, path, name, risky, harmless) = match dice.below(10) {
        0 => {
            return Request::new(
                dice.mostly(3, &["GET", "HEAD", "get"]),
                &dice.path("/export"),
            );
        }
        1 => return overridden(dice),
        2 => ("POST", "/wiki", "do", "erase".to_owned(), "show"),
        3 => (
            "POST",
            "/transfer",
            "to_account",
            "barred".to_owned(),
            "ann",
        ),
        4..7 => (
            "POST",
            "/transfer",
            "payment[amount]",
            dice.large_amount(),
            "5",
        ),
        _ => ("POST", "/transfer", "amount", dice.large_amount(), "5"),
    };
    let value = if dice.one_in(6) {
        harmless.to_owned()
    } else {
        risky
    };
    with_field(dice, method, path, (name, &value), harmless)
}

fn overridden(dice: &mut Dice) -> Request {
    let (path, method) = if dice.one_in(4) {
        ("/export", "GET")
    } else {
        ("/account", "DELETE")
    };
    let asked = dice
        .mostly(2, &["@", " @", "@,PUT", "PUT, @"])
        .replace('@', method);
    let asked = if dice.one_in(2) {
        asked.to_lowercase()
    } else {
        asked
    };
    match dice.below(4) {
        0 => Request::new(method, &dice.path(path)),
        1 => Request::post(path)
            .header(dice.mostly(2, &OVERRIDES), &asked)
            .form(""),
        _ => with_field(dice, "POST", path, ("_method", &asked), "POST"),
    }
}

/// The field goes in the query or the body, perhaps beside a harmless twin and a neighbour.
fn with_field(
    dice: &mut Dice,
    method: &str,
    path: &str,
    (name, value): (&str, &str),
    twin: &str,
) -> Request {
    let mut fields = vec![(dice.name(name), value.to_owned())];
    for (name, value) in [(name, twin), (dice.pick(&NEIGHBOURS), dice.pick(&NOTES))] {
        if dice.one_in(4) {
            fields.insert(
                dice.below(fields.len() + 1),
                (name.to_owned(), value.to_owned()),
            );
        }
    }
    let (query, body) = fields.split_at(if dice.one_in(3) {
        dice.below(fields.len()) + 1
    } else {
        0
    });
    let path = if dice.one_in(8) {
        dice.path(path)
    } else {
        path.to_owned()
    };
    let target = if query.is_empty() {
        path
    } else {
        format!("{path}?{}", bodies::form(dice, query))
    };
    let request = Request::new(method, &target);
    if body.is_empty() {
        request.form("")
    } else {
        bodies::attach(dice, request, body)
    }
}
