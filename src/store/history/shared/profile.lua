-- One step in changing a profile. The value's layout is described in record.rs.
local key, step, token, value, life = KEYS[1], ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local free = '\0\0\0\0\0\0\0\0'
local head = redis.call('GETRANGE', key, 0, 21)
if head ~= '' and (#head < 9 or head:byte() ~= 1) then return head end
local holder, revision = head:sub(2, 9), head:sub(10)

local function keep()
  if #value > 9 then redis.call('SET', key, value, 'EX', life)
  elseif value ~= '' or revision == '' then redis.call('DEL', key)
  else redis.call('SETRANGE', key, 1, free) end
  return 1
end

-- An earlier attempt at this very write got through.
if #value > 9 and revision == value:sub(10, 22) then return 1 end

if step == 'give' then
  if holder ~= token then return 0 end
  -- A script that has begun to write is not stopped by the memory limit, and this change is already acted on.
  if value ~= '' then redis.call('EXPIRE', key, life) end
  return keep()
end

local guess, lapsed = ARGV[5], ARGV[6]
if head ~= '' and holder ~= free and holder ~= token and holder ~= lapsed then return {holder} end
if revision == guess then
  if value == '' and holder ~= lapsed then return 1 end
  return keep()
end
if head == '' then redis.call('SET', key, '\1' .. token, 'EX', 600) else redis.call('SETRANGE', key, 1, token) end
return redis.call('GET', key)
