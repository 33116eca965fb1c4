"""What goes over the wire: the fields of each route's requests, and the form of its answers."""
