-- Set while a failed delivery has been brought forward: when its next attempt was to be. An early attempt that fails
-- goes back to that time, and so uses up none of the retries.
ALTER TABLE deliveries ADD COLUMN scheduled_at BIGINT;
