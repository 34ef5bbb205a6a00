-- Adds to the population's cells, and gives the stored format. The arguments are the new head, the
-- time to live, and pairs of a bit offset and a count.
local key = KEYS[1]
local format = redis.call('GETRANGE', key, 0, 0):byte() or 1
if format ~= 1 then return format end
redis.call('SETRANGE', key, 0, ARGV[1])
redis.call('EXPIRE', key, ARGV[2])
for i = 3, #ARGV, 2 do
  redis.call('BITFIELD', key, 'OVERFLOW', 'SAT', 'INCRBY', 'u32', ARGV[i], ARGV[i + 1])
end
return format
