"""The proximal step of a penalty on the parameters themselves, in a diagonal metric."""
