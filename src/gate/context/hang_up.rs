//! What becomes of a request whose client hangs up.
//!
//! hyper drops a request's future when its connection ends, at whichever `await` it has reached.
//! That is right for plain proxying. But a request that changes state takes several steps, and a
//! client must not be able to choose which of them happen. Such a request asks to be finished, and
//! dropping it then moves it to a task of its own. It keeps its place under `--max-connections`
//! and `--max-requests` until it ends, and shutdown waits for it.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;

#[derive(Clone, Copy, Default)]
pub(in crate::gate) enum OnHangUp {
    #[default]
    Cancel,
    Finish,
    /// Go on for this long, and then cancel.
    FinishWithin(Duration),
}

/// A request's choice, which it may change as it goes.
#[derive(Clone, Default)]
pub(in crate::gate) struct HangUp(Rc<Cell<OnHangUp>>);

impl HangUp {
    pub(in crate::gate) fn set(&self, choice: OnHangUp) {
        self.0.set(choice);
    }

    pub(in crate::gate) fn supervise<T>(
        self,
        request: impl Future<Output = T> + 'static,
    ) -> Supervised<T> {
        Supervised {
            request: Some(Box::pin(request)),
            hang_up: self,
        }
    }
}

/// A request's future, which may outlive being dropped.
pub(in crate::gate) struct Supervised<T: 'static> {
    request: Option<LocalBoxFuture<'static, T>>,
    hang_up: HangUp,
}

impl<T> Future for Supervised<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Some(request) = &mut self.request else {
            return Poll::Pending;
        };
        let output = ready!(request.as_mut().poll(cx));
        self.request = None;
        Poll::Ready(output)
    }
}

impl<T> Drop for Supervised<T> {
    fn drop(&mut self) {
        if let Some(request) = self.request.take()
            && !matches!(self.hang_up.0.get(), OnHangUp::Cancel)
        {
            tokio::task::spawn_local(finish(request, self.hang_up.clone()));
        }
    }
}

async fn finish<T>(mut request: LocalBoxFuture<'static, T>, hang_up: HangUp) {
    let mut deadline = None;
    poll_fn(|cx| {
        if request.as_mut().poll(cx).is_ready() {
            return Poll::Ready(());
        }
        match hang_up.0.get() {
            OnHangUp::Cancel => Poll::Ready(()),
            OnHangUp::Finish => Poll::Pending,
            OnHangUp::FinishWithin(time) => {
                let deadline = deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(time)));
                deadline.as_mut().poll(cx)
            }
        }
    })
    .await;
}
