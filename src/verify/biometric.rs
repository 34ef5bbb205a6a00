//! Turns the decision on a biometric check into a proof, a retry, a review or a failure.
