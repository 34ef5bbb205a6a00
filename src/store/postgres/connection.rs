//! One connection, on which every exchange has a deadline.

use std::pin::Pin;
use std::time::Duration;

use futures_util::future::select_ok;
use tokio::time::{sleep, timeout};
use tokio_postgres::error::{Severity, SqlState};
use tokio_postgres::{Client, Error};

use super::Address;
use crate::store::{StoreError, is_out_of_files};
use crate::util::text::{printable, with_causes};

/// The delay between the attempts to connect to each of several hosts.
const HEAD_START: Duration = Duration::from_millis(100);

pub(super) struct Connection {
    client: Client,
    /// Does the reading and writing, for as long as it is polled.
    driver: Pin<Box<dyn Future<Output = Result<(), Error>>>>,
}

pub(super) enum CallError {
    /// The connection is of no more use.
    Lost(StoreError),
    /// The server refused the statement.
    Refused(StoreError),
    /// Another writer kept the lock for too long.
    Locked,
}

impl Connection {
    pub(super) async fn open(address: &Address, max_wait: Duration) -> Result<Self, StoreError> {
        // A host that hangs must not keep the next from being tried.
        let tries = address.configs.iter().zip(0..).map(|(config, index)| {
            Box::pin(async move {
                sleep(HEAD_START * index).await;
                config.connect(address.tls.clone()).await
            })
        });
        let connected = timeout(max_wait, async {
            select_ok(tries).await.map(|(first, _)| first)
        })
        .await;
        let silent =
            |_| StoreError::Unavailable(format!("PostgreSQL: no answer within {max_wait:?}"));
        let (client, driver) = connected.map_err(silent)?.map_err(CallError::from)?;
        let encoding = driver.parameter("server_encoding").unwrap_or("UTF8");
        if !matches!(encoding, "UTF8" | "SQL_ASCII") {
            let encoding = printable(encoding, 40);
            return Err(StoreError::Unavailable(format!(
                "PostgreSQL: the database is in {encoding}; create it in UTF8"
            )));
        }
        Ok(Self {
            client,
            driver: Box::pin(driver),
        })
    }

    pub(super) async fn call<T>(
        &mut self,
        max_wait: Duration,
        call: &impl AsyncFn(&Client) -> Result<T, Error>,
    ) -> Result<T, CallError> {
        tokio::select! {
            biased;
            ended = &mut self.driver => {
                let cause = ended.err().map_or_else(|| "the connection was closed".to_owned(), |error| cause(&error));
                Err(CallError::Lost(StoreError::Unavailable(format!("PostgreSQL: {cause}"))))
            }
            answer = timeout(max_wait, call(&self.client)) => Ok(answer.map_err(|_| CallError::Lost(StoreError::Timeout))??),
        }
    }
}

/// The server's details are left out, since they quote rows.
fn cause(error: &Error) -> String {
    printable(
        &error
            .as_db_error()
            .map_or_else(|| with_causes(error), |it| it.message().to_owned()),
        300,
    )
}

impl From<Error> for CallError {
    fn from(error: Error) -> Self {
        if is_out_of_files(&error) {
            return Self::Lost(StoreError::Busy);
        }
        let unavailable = StoreError::Unavailable(format!("PostgreSQL: {}", cause(&error)));
        match error
            .as_db_error()
            .map(|it| (it.code().clone(), it.parsed_severity()))
        {
            Some((SqlState::LOCK_NOT_AVAILABLE, _)) => Self::Locked,
            // The primary is elsewhere now, and a new connection may find it.
            Some((SqlState::READ_ONLY_SQL_TRANSACTION | SqlState::FEATURE_NOT_SUPPORTED, _)) => {
                Self::Lost(unavailable)
            }
            Some((_, Some(Severity::Error))) => Self::Refused(unavailable),
            _ => Self::Lost(unavailable),
        }
    }
}

impl From<CallError> for StoreError {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Lost(error) | CallError::Refused(error) => error,
            CallError::Locked => Self::Busy,
        }
    }
}
