"""Cost functions behind the `Cost` protocol, and the transport `Problem` that is stated on one."""
