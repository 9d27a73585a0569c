"""What happened and when: events, search and detect."""
