-- The numbers of the app's row and of its parent's in the Laravel package's table.
ALTER TABLE apps ADD COLUMN legacy_id INTEGER;
ALTER TABLE apps ADD COLUMN legacy_parent_id INTEGER;
