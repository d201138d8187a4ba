-- In a direct chat: the account was burned. A new owner of its name is not shown the chat until one of
-- the two writes to the other.
ALTER TABLE delivery.members ADD former boolean NOT NULL DEFAULT false;
