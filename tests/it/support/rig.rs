//! An app, a gateway and an enrolled user, for tables of requests and what becomes of each.

use serde_json::{Value, json};

use super::{Client, Gateway, Message, Mock, Request};

pub(crate) struct Rig {
    pub(crate) app: Mock,
    pub(crate) gateway: Gateway,
    /// A device of the user `ann`.
    pub(crate) ann: Client,
}

impl Rig {
    #[track_caller]
    pub(crate) fn new(policy: &str) -> Self {
        let app = Mock::app();
        Self::of(Gateway::start(policy, &app), app)
    }

    #[track_caller]
    pub(crate) fn of(gateway: Gateway, app: Mock) -> Self {
        gateway.enrol("ann");
        Self {
            ann: gateway.client_of("ann"),
            app,
            gateway,
        }
    }

    /// The request reaches the app at once. Gives what the app saw.
    #[track_caller]
    pub(crate) fn passes(&mut self, request: Request) -> Message {
        let (before, shown) = (self.app.count(""), self.show(&request));
        let answer = self.ann.send(request);
        assert_eq!(
            (answer.status, self.app.count("")),
            (200, before + 1),
            "{shown}\n{answer:?}"
        );
        self.app.last()
    }

    /// The request is held. Gives the hold as an operator sees it, and cancels it.
    #[track_caller]
    pub(crate) fn holds(&mut self, request: Request) -> Value {
        let hold = self.stops(request, 401).hold();
        self.gateway
            .admin("POST", &format!("/v1/holds/{hold}/cancel"), &json!({}))
            .expect(200)
            .json()
    }

    /// The request is refused, in words that hold `cause`.
    #[track_caller]
    pub(crate) fn refuses(&mut self, request: Request, status: u16, cause: &str) {
        let shown = self.show(&request);
        let answer = self.stops(request, status);
        assert!(
            answer.json()["detail"].as_str().unwrap().contains(cause),
            "{shown}\n{answer:?}"
        );
    }

    /// The request gets this status, and the app hears nothing of it.
    #[track_caller]
    pub(crate) fn stops(&mut self, request: Request, status: u16) -> Message {
        let (before, shown) = (self.app.count(""), self.show(&request));
        let answer = self.ann.send(request);
        assert_eq!(
            (answer.status, self.app.count("")),
            (status, before),
            "{shown}\n{answer:?}"
        );
        answer
    }

    /// The request is held, verified and released. Gives what the app saw.
    #[track_caller]
    pub(crate) fn releases(&mut self, request: Request) -> Message {
        let hold = self.verified(request);
        self.ann.release(&hold).expect(200);
        self.app.last()
    }

    /// The request is held and verified. Gives the hold's id.
    #[track_caller]
    pub(crate) fn verified(&mut self, request: Request) -> String {
        let held = self.stops(request, 401);
        self.gateway.verify(&mut self.ann, "ann", &held)
    }

    fn show(&self, request: &Request) -> String {
        format!("{:.700}", String::from_utf8_lossy(&self.ann.bytes(request)))
    }
}
