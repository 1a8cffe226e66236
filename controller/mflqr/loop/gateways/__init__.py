"""A fleet behind gateways. `gateway` serves some devices, `hub` is the controller's end, and `messages` joins them."""
