//! HTTP/2, where a client can leave a stream as well as a connection.

use super::line::Protocol::{self, Http2Closing, Http2Resetting};
use super::{check, requests, sign_in, step_up};

fn a_sign_in(protocol: Protocol) {
    check(401, |site, user| sign_in::held(site, user).over(protocol));
}

fn a_code(protocol: Protocol) {
    check(403, |site, user| {
        step_up::wrong_code(site, user).over(protocol)
    });
    check(200, |site, user| {
        step_up::right_code(site, user).over(protocol)
    });
}

fn a_release(protocol: Protocol) {
    check(200, |site, user| {
        requests::release(site, user).over(protocol)
    });
}

#[test]
fn closing_the_connection_of_a_sign_in() {
    a_sign_in(Http2Closing);
}

#[test]
fn resetting_the_stream_of_a_sign_in() {
    a_sign_in(Http2Resetting);
}

#[test]
fn closing_the_connection_of_a_code() {
    a_code(Http2Closing);
}

#[test]
fn resetting_the_stream_of_a_code() {
    a_code(Http2Resetting);
}

#[test]
fn closing_the_connection_of_a_release() {
    a_release(Http2Closing);
}

#[test]
fn resetting_the_stream_of_a_release() {
    a_release(Http2Resetting);
}
